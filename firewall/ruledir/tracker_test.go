package ruledir_test

import (
	"math/rand/v2"
	"net/netip"
	"os"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/firewall"
	"github.com/nftward/nftward/firewall/ruledir"
)

func elementsOf(tb testing.TB, res *ruledir.Result) map[string]bool {
	rendered, err := res.Ruleset.Render(firewall.Blacklist)
	require.NoError(tb, err)
	elements := map[string]bool{}
	for _, set := range rendered.Parts[0].Sets {
		for _, r := range set.Elements {
			elements[set.String()+" "+r.String()] = true
		}
	}
	return elements
}

func TestTrackerAgreesWithReadingAgain(t *testing.T) {
	names := []string{"192.0.2.1", "192.0.2.1.auto", "192.0.2.0|24", "192.0.2.0|25.auto", "192.0.2.128|25", "2001:db8::|112.auto", "192.0.2.1.bak"}
	tr := newTree(t, files{"blacklist.d/192.0.2.1": "22"}, ruledir.Options{Reserve: []firewall.Ports{{}, firewall.Port(22)}})
	res := tr.read()
	tracker, err := res.Track(firewall.Blacklist)
	require.NoError(t, err)
	kernel := elementsOf(t, res)

	random := rand.New(rand.NewPCG(1, 2))
	for range 150 {
		name := names[random.IntN(len(names))]
		var edits []firewall.Edit
		switch i := random.IntN(5); i {
		case 3:
			require.NoError(t, os.RemoveAll(tr.at("blacklist.d/"+name)))
		case 4:
			name = "192.0.2.1.auto"
			edits, err = tracker.Expect(firewall.Entry{Prefix: netip.MustParsePrefix("::ffff:192.0.2.1/128"), Ports: firewall.Port(22)})
			require.NoError(t, err)
			tr.write(files{"blacklist.d/" + name: "22"})
			again, err := tracker.Update(name)
			require.NoError(t, err)
			require.Empty(t, again)
		default:
			tr.write(files{"blacklist.d/" + name: []string{"", "22", "ssh"}[i]})
		}
		more, err := tracker.Update(name)
		require.NoError(t, err)
		edits = append(edits, more...)
		for _, edit := range edits {
			for _, r := range edit.Delete {
				delete(kernel, edit.Set.String()+" "+r.String())
			}
			for _, r := range edit.Add {
				kernel[edit.Set.String()+" "+r.String()] = true
			}
		}
		res = tr.read()
		require.Equal(t, elementsOf(t, res), kernel)
		require.Len(t, res.Ruleset.Blacklist.Entries, tracker.Len())
	}
}

func TestTrackerRefusals(t *testing.T) {
	tr := newTree(t, files{"blacklist.d/192.0.2.1": "22", "whitelist.d/192.0.2.2": "22"})
	res := tr.read()
	black, err := res.Track(firewall.Blacklist)
	require.NoError(t, err)
	white, err := res.Track(firewall.Whitelist)
	require.NoError(t, err)

	tr.write(files{"blacklist.d/192.0.2.1": "25", "blacklist.d/disabled": "", "blacklist.d/192.0.2.3": "22\nshh", "whitelist.d/192.0.2.2": "shh"})
	for _, name := range []string{"192.0.2.1", "disabled"} {
		_, err = black.Update(name)
		assert.ErrorIs(t, err, ruledir.ErrReload, name)
	}
	edits, err := black.Update("192.0.2.3")
	assert.ErrorAs(t, err, new(ruledir.Problems))
	assert.Len(t, edits, 1)

	edits, err = white.Update("192.0.2.2")
	assert.ErrorAs(t, err, new(ruledir.Problem))
	assert.NotErrorAs(t, err, new(ruledir.Problems))
	assert.Empty(t, edits)
}
