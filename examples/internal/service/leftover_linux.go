package service

import (
	"context"
	"log/slog"

	"github.com/google/nftables"

	"github.com/nftward/nftward/internal/nfnl"
)

// WarnOfLeftover warns if an inet table exists that the daemon's configuration
// does not use, since no unban reaches it.
func WarnOfLeftover(ctx context.Context, log *slog.Logger, table string) {
	conn, err := nfnl.Open(0)
	if err != nil {
		return
	}
	defer conn.Close()
	if layout, _ := conn.Layout(ctx, &nftables.Table{Family: nftables.TableFamilyINet, Name: table}); layout.Fingerprint != "" {
		log.Warn("a table from another configuration still bans", "remedy", "unless another instance uses it: nft delete table inet "+table)
	}
}
