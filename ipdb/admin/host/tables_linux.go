package host

import (
	"context"
	"slices"

	"github.com/google/nftables"

	"github.com/nftward/nftward/internal/nfnl"
	"github.com/nftward/nftward/ipdb/admin"
)

// usualTables outlast their services.
var usualTables = []struct {
	service, name string
	family        nftables.TableFamily
}{
	{"nftjail", "nftjail", nftables.TableFamilyINet},
	{"netban", "netban_local", nftables.TableFamilyINet},
	{"netban", "netban_net", nftables.TableFamilyINet},
	{"blocklistd", "blocklistd", nftables.TableFamilyINet},
	{"nftfw", "nftfw", nftables.TableFamilyIPv4},
	{"botguard", "botguard", nftables.TableFamilyINet},
}

// leftoverTables finds the tables of the services that were not asked.
func leftoverTables(ctx context.Context, asked []string) (found []Finding) {
	kernel, err := nfnl.Open(0)
	if err != nil { // without the right to look, no service answers either
		return nil
	}
	defer kernel.Close()
	for _, t := range usualTables {
		if slices.Contains(asked, t.service) {
			continue
		}
		if layout, _ := kernel.Layout(ctx, &nftables.Table{Family: t.family, Name: t.name}); layout.Rules > 0 {
			found = append(found, Finding{t.service, admin.Problem{
				Kind: admin.ProblemNoAnswer, Cause: "it is not running, but its table " + t.name + " is in the kernel and may block the address",
				Remedy: "start it, or use its own commands",
			}})
		}
	}
	return found
}
