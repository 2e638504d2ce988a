package fleet

import (
	"testing"

	"github.com/stretchr/testify/require"
)

// Redis took an entry and lost it before the node had read it back, so the
// chain itself is whole. No test with a real server can be sure to hit that moment.
func TestLostExpectedEntry(t *testing.T) {
	id := func(n uint64) entryID { return entryID{millis: n} }
	after := func(prev, n uint64) entry { return entry{id: id(n), prev: id(prev), linked: true, legible: true} }
	expecting := func() *position {
		p := &position{cursor: id(1), link: id(1)}
		p.expect(id(3), true)
		return p
	}

	p := expecting()
	require.NoError(t, p.check(id(3), id(3)), "it is on its way")
	ours, err := p.advance(after(1, 2))
	require.True(t, err == nil && !ours)
	ours, err = p.advance(after(2, 3))
	require.True(t, err == nil && ours)
	require.NoError(t, p.check(id(3), id(3)))

	require.ErrorIs(t, expecting().check(id(1), id(1)), errMissed, "in a quiet stream")
	_, err = expecting().advance(after(1, 4))
	require.ErrorIs(t, err, errMissed, "in a busy one")
}
