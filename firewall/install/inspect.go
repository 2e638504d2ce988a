//go:build linux

package install

import (
	"context"
	"errors"
	"net/netip"
	"time"

	"github.com/nftward/nftward/firewall"
	"github.com/nftward/nftward/firewall/nftset"
)

// Pending names what r has in another form than the installed firewall:
// "template", "incoming" or "outgoing". It does not compare lists.
func (in *Installer) Pending(r *firewall.Rendered) ([]string, error) {
	st, err := in.readState()
	if err != nil {
		return nil, err
	} else if st.active == nil {
		return nil, ErrNotLoaded
	}
	next, err := compose(st.active, r, LoadOptions{})
	if err != nil {
		return nil, err
	}
	var pending []string
	for _, item := range []string{templateItem, firewall.Incoming.String(), firewall.Outgoing.String()} {
		if next.item(item) != st.active.item(item) && (item == templateItem || next.includes(item+rulesSuffix)) {
			pending = append(pending, item)
		}
	}
	return pending, nil
}

// SetsWith asks the kernel which of the installed lists' and named sets hold an address.
func (in *Installer) SetsWith(addr netip.Addr) ([]firewall.SetID, error) {
	st, err := in.readState()
	if err != nil {
		return nil, err
	} else if st.active == nil {
		return nil, ErrNotLoaded
	}
	conn, err := in.setWriter()
	if err != nil {
		return nil, err
	}
	var found []firewall.SetID
	for _, record := range st.active.setRecords() {
		id := record.id()
		if !id.Family.Contains(addr) {
			continue
		}
		if ok, err := conn.Contains(kernelSet(id), addr); ok {
			found = append(found, id)
		} else if err != nil && !errors.Is(err, nftset.ErrNotFound) {
			return nil, err
		}
	}
	return found, nil
}

// TrialUntil is [Status.TrialUntil], cheap enough to poll.
func (in *Installer) TrialUntil() (time.Time, error) {
	t, err := readRecord[trial](in.path(trialFile))
	return t.until(), err
}

// RulesetJSON returns the kernel's whole ruleset as "nft -j list ruleset" prints
// it, with the counters but without the sets' elements.
func (in *Installer) RulesetJSON(ctx context.Context) ([]byte, error) {
	return in.nft.run(ctx, new(text), "-j", "-t", "list", "ruleset")
}
