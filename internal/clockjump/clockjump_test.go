package clockjump

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"
)

const day = 24 * time.Hour

func TestWatch(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var w Watch
		var ahead time.Duration
		for i, step := range []struct {
			sleep, set, want time.Duration
			changed          bool
		}{
			{set: 9 * day}, // before the first check
			{sleep: day},
			{set: Threshold - 1},
			{set: -day},
			{set: day, want: day, changed: true},
			{sleep: Grace - 1, want: day},
			{sleep: 1, changed: true},
			{set: day, want: day, changed: true},
			{sleep: Grace / 2, set: day, want: 2 * day, changed: true},
			{sleep: Grace / 2, set: -day, want: day, changed: true},
			{sleep: Grace / 2, changed: true},
			{set: day, want: day, changed: true},
			{set: -day, changed: true},
		} {
			time.Sleep(step.sleep)
			ahead += step.set
			jump, changed := w.Check(func() time.Time { return time.Now().Add(ahead) })
			require.Equal(t, step.want, jump.Size, i)
			require.Equal(t, step.changed, changed, i)
		}
	})
}

func TestDrift(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		require.Zero(t, Mark{}.Drift(time.Now()))
		mark := NewMark(time.Now())
		time.Sleep(day)
		require.Equal(t, -time.Second, mark.Drift(time.Now().Add(-time.Second)))
	})
}

func TestPostpone(t *testing.T) {
	before := time.Unix(1e9, 0)
	jump := Jump{Size: day, At: before.Add(day)}
	require.Equal(t, before, jump.Undo(jump.At))
	for left, want := range map[time.Duration]time.Duration{time.Minute: time.Minute, day / 2: Grace, 3 * day: 2 * day} {
		require.Equal(t, want, jump.Postpone(before.Add(left)).Sub(jump.At))
	}
	require.Equal(t, before, Jump{}.Postpone(before))
}
