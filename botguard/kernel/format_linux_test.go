package kernel_test

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/botguard"
	"github.com/nftward/nftward/botguard/kernel"
	"github.com/nftward/nftward/internal/fixture"
)

// TestFormat1 takes over a table that an earlier release left in the kernel.
func TestFormat1(t *testing.T) {
	l := bareLab(t)
	l.server.Nft(fixture.Text(t, "format1", "table.nft", func() string {
		first := newLab(t, kernel.Options{})
		first.rebuild(place(a4, botguard.Ban), place(aNet, botguard.Emergency), limited(b6, botguard.Grey, 1, 0))
		return first.server.Nft("list ruleset")
	}))

	l.open(kernel.Options{})
	want := []string{a4 + "/32 ban", aNet + " emergency"}
	require.Equal(t, want, l.banned())
	l.server.Nft("add element inet botguard http_bot_suspect { " + b4 + " }")
	require.Equal(t, []string{b4}, l.suspects())
	found, err := l.Bans(t.Context())
	require.NoError(t, err)
	l.rebuild(found...)
	require.NoError(t, l.Maintain(t.Context()))
	require.Equal(t, want, l.banned())
	require.Contains(t, l.server.Nft("list chain inet botguard refuse"), "@http_bot_excess")
	l.blocked(a4)
	l.reaches(b4, 1)
}
