package control_test

import (
	"context"
	"encoding/json"
	"flag"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/ipdb"
	"github.com/nftward/nftward/ipdb/blocklist/control"
)

// A rig is a program that logs its arguments, and then does as the test says.
type rig struct {
	t       *testing.T
	program string
	store   *flakyStore
	now     time.Time
}

type flakyStore struct {
	ipdb.Store
	err         error
	checkpoints map[string]json.RawMessage
}

func (s *flakyStore) Apply(ctx context.Context, b ipdb.Batch) ([]ipdb.Change, error) {
	if s.err != nil {
		return nil, s.err
	}
	for _, c := range b.Checkpoints {
		s.checkpoints[c.Name] = c.Value
	}
	return s.Store.Apply(ctx, b)
}

const works = `echo "OK id-$4"`

func newRig(t *testing.T) *rig {
	store := &flakyStore{Store: ipdb.NewMemory(ipdb.MemoryOptions{}), checkpoints: map[string]json.RawMessage{}}
	r := &rig{t: t, program: filepath.Join(t.TempDir(), "a $helper; x"), store: store, now: time.Now()}
	require.NoError(t, os.WriteFile(r.program, []byte("#!/bin/sh\nIFS=,\necho \"$*\" >>\"$0.log\"\n. \"$0.body\"\n"), 0o700))
	r.does(works)
	return r
}

func (r *rig) does(script string) {
	require.NoError(r.t, os.WriteFile(r.program+".body", []byte(script), 0o600))
}

func (r *rig) open(opts control.Options) *control.Enforcer {
	opts.Interval, opts.Now = time.Nanosecond, func() time.Time { return r.now }
	e, err := control.New(r.t.Context(), r.program, r.store, opts)
	require.NoError(r.t, err)
	return e
}

// calls returns those since it was last called.
func (r *rig) calls() []string {
	log, _ := os.ReadFile(r.program + ".log")
	_ = os.Remove(r.program + ".log")
	return strings.Fields(string(log))
}

var (
	ssh = ipdb.Key{Prefix: netip.MustParsePrefix("203.0.113.0/24"), Scope: ipdb.Scope{Rule: "ssh", Protocol: ipdb.TCP, Port: 22}}
	all = ipdb.Key{Prefix: netip.MustParsePrefix("2001:db8::/64"), Scope: ipdb.Scope{Rule: "$(reboot)\xff"}}
)

const (
	addSSH, remSSH = "add,ssh,tcp,203.0.113.0,24,22", "rem,ssh,tcp,203.0.113.0,24,22,id-203.0.113.0"
	addAll, remAll = "add,blocklistd,,2001:db8::,64,", "rem,blocklistd,,2001:db8::,64,,id-2001:db8::"
)

func TestBansBeginAndEnd(t *testing.T) {
	r, ctx := newRig(t), t.Context()
	e := r.open(control.Options{})
	require.NoError(t, e.Replace(ctx, []ipdb.Ban{{Key: ssh, Until: r.now.Add(time.Minute)}, {Key: all}}))
	assert.ElementsMatch(t, []string{addSSH, addAll}, r.calls())

	require.NoError(t, e.Update(ctx, []ipdb.Ban{{Key: ssh, Until: r.now.Add(time.Hour)}}, nil))
	r.now = r.now.Add(59 * time.Minute)
	require.NoError(t, e.Maintain(ctx))
	assert.Empty(t, r.calls())
	r.now = r.now.Add(time.Minute)
	require.NoError(t, e.Maintain(ctx))
	assert.Equal(t, []string{remSSH}, r.calls())

	require.NoError(t, e.Update(ctx, nil, []ipdb.Key{ssh, all}))
	assert.Equal(t, []string{remAll}, r.calls())
}

func TestRestartAndReboot(t *testing.T) {
	r, ctx := newRig(t), t.Context()
	require.NoError(t, r.open(control.Options{Boot: "1"}).Replace(ctx, []ipdb.Ban{{Key: ssh}, {Key: all}}))
	r.calls()
	require.NoError(t, r.open(control.Options{Boot: "1"}).Replace(ctx, []ipdb.Ban{{Key: ssh}}))
	assert.Equal(t, []string{remAll}, r.calls())

	e := r.open(control.Options{Boot: "2"})
	require.NoError(t, e.Replace(ctx, []ipdb.Ban{{Key: ssh}}))
	assert.Equal(t, []string{"flush,ssh", addSSH}, r.calls())

	require.NoError(t, e.Flush(ctx, "ssh", "mail"))
	require.NoError(t, e.Maintain(ctx))
	assert.Equal(t, []string{"flush,mail", "flush,ssh", addSSH}, r.calls())
}

func TestFailedAddIsRepeated(t *testing.T) {
	for script, want := range map[string]string{
		"echo 7; false":           "exit status 1",
		"echo no table >&2;false": `exit status 1: "no table"`,
		"sleep 60 & sleep 60":     "did not end within",
		"yes":                     "did not end within",
	} {
		r, ctx, opts := newRig(t), t.Context(), control.Options{}
		if strings.Contains(want, "within") {
			opts.Timeout = time.Second
		}
		e := r.open(opts)
		r.does(script)
		err := e.Replace(ctx, []ipdb.Ban{{Key: ssh}})
		require.ErrorIs(t, err, ipdb.ErrPartial)
		require.ErrorContains(t, err, want)
		r.does("echo OK; false")
		require.NoError(t, e.Maintain(ctx))
		assert.Equal(t, []string{addSSH, addSSH}, r.calls())
	}
}

func TestExitStatusDecides(t *testing.T) {
	for script, id := range map[string]string{
		"true": "", "echo 42": "42", "echo OK": "", "echo 'OK  42'": "42", "echo OKAY": "OKAY", `printf '\033[2J'`: "",
	} {
		r, ctx := newRig(t), t.Context()
		e := r.open(control.Options{})
		r.does(script)
		require.NoError(t, e.Replace(ctx, []ipdb.Ban{{Key: ssh}}), script)
		require.NoError(t, e.Maintain(ctx))
		require.NoError(t, e.Update(ctx, nil, []ipdb.Key{ssh}))
		assert.Equal(t, []string{addSSH, "rem,ssh,tcp,203.0.113.0,24,22," + id}, r.calls(), script)
	}
}

func TestBrokenProgramIsNotCalledForEveryBan(t *testing.T) {
	r := newRig(t)
	r.does("false")
	bans := make([]ipdb.Ban, 20)
	for i := range bans {
		bans[i].Key = ssh
		bans[i].Key.Port = uint16(i + 1)
	}
	e := r.open(control.Options{})
	require.ErrorIs(t, e.Replace(t.Context(), bans), ipdb.ErrPartial)
	assert.Len(t, r.calls(), 3)
	r.does(works)
	require.NoError(t, e.Maintain(t.Context()))
	assert.Len(t, r.calls(), 20)
}

func TestRemovalIsGivenUp(t *testing.T) {
	r, ctx := newRig(t), t.Context()
	e := r.open(control.Options{})
	require.NoError(t, e.Replace(ctx, []ipdb.Ban{{Key: ssh}}))
	r.does("false")
	require.ErrorIs(t, e.Update(ctx, nil, []ipdb.Key{ssh}), ipdb.ErrPartial)
	for range 8 {
		require.ErrorIs(t, e.Maintain(ctx), ipdb.ErrPartial)
	}
	require.NoError(t, e.Maintain(ctx))
}

func TestRuleOfAnUnansweredCallIsRemovedLater(t *testing.T) {
	r, ctx := newRig(t), t.Context()
	r.does("false")
	require.Error(t, r.open(control.Options{}).Replace(ctx, []ipdb.Ban{{Key: ssh}}))
	require.NoError(t, r.open(control.Options{}).Replace(ctx, nil))
	assert.Equal(t, []string{addSSH, "rem,ssh,tcp,203.0.113.0,24,22,"}, r.calls())
}

func TestFailingStoreHoldsUpNoBan(t *testing.T) {
	r, ctx := newRig(t), t.Context()
	e := r.open(control.Options{})
	r.store.err = assert.AnError
	require.ErrorIs(t, e.Replace(ctx, []ipdb.Ban{{Key: ssh}}), ipdb.ErrPartial)
	r.store.err = nil
	require.NoError(t, e.Maintain(ctx))
	assert.Equal(t, []string{addSSH}, r.calls())
	ids, err := control.IDs(ctx, r.store)
	require.NoError(t, err)
	assert.Equal(t, map[ipdb.Key]string{ssh: "id-203.0.113.0"}, ids)
}

var writeFixture = flag.Bool("write-fixture", false, "write testdata/ledger-v1.json, unless it exists")

func TestStoredFormat(t *testing.T) {
	const fixture = "testdata/ledger-v1.json"
	r, ctx := newRig(t), t.Context()
	text, err := os.ReadFile(fixture)
	if err != nil && *writeFixture {
		r := newRig(t)
		require.NoError(t, r.open(control.Options{Boot: "1"}).Replace(ctx, []ipdb.Ban{{Key: ssh}, {Key: all}}))
		text, _ = json.MarshalIndent(r.store.checkpoints, "", " ")
		err = os.WriteFile(fixture, fmt.Appendln(nil, string(text)), 0o644)
	}
	require.NoError(t, err)
	var pages map[string]json.RawMessage
	require.NoError(t, json.Unmarshal(text, &pages))
	put := func(name string, value []byte) {
		_, err := r.store.Apply(ctx, ipdb.Batch{Checkpoints: []ipdb.Checkpoint{{Name: name, Value: value}}})
		require.NoError(t, err)
	}
	for name, value := range pages {
		put(name, value)
	}
	require.NoError(t, r.open(control.Options{Boot: "1"}).Replace(ctx, nil))
	assert.ElementsMatch(t, []string{remSSH, remAll}, r.calls())

	put("blocklist/control/07", []byte(`{"format": 2, "rules": 7}`))
	_, err = control.New(ctx, r.program, r.store, control.Options{})
	require.ErrorIs(t, err, ipdb.ErrNewerFormat)

	put("blocklist/control/07", []byte(`{"form`))
	_, err = control.New(ctx, r.program, r.store, control.Options{})
	require.ErrorIs(t, err, ipdb.ErrDamaged)
}
