package enforce

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/internal/nstest"
	"github.com/nftward/nftward/ipdb"
	"github.com/nftward/nftward/ipdb/neverban"
	"github.com/nftward/nftward/ipdb/sqlite"
)

// otherProcessEnv makes the test binary a program that bans: "table|sets|daemon DATABASE ADDRESS".
const otherProcessEnv = "ENFORCE_TEST_PROCESS"

// runOtherProcess bans an address, prints the outcome, and stays until its input ends.
func runOtherProcess(args []string) int {
	ctx := context.Background()
	var enforcer interface {
		ipdb.Enforcer
		Claim(context.Context) error
	}
	var err error
	if args[0] == "sets" {
		enforcer, err = OpenSets(userSet4, SetsOptions{})
	} else {
		enforcer, err = Open(Options{})
	}
	if err == nil && args[0] == "daemon" {
		err = enforcer.Claim(ctx)
	}
	if err == nil {
		// A user's wrapper hides every method but the interface's.
		err = banThrough(ctx, struct{ ipdb.Enforcer }{enforcer}, args[1], args[2])
	}
	if errors.Is(err, ErrClaimed) {
		fmt.Println("refused")
	} else {
		fmt.Println(err)
	}
	_, _ = io.Copy(io.Discard, os.Stdin)
	_ = enforcer.Maintain(ctx) // keeps it from the garbage collector until here
	return 0
}

func banThrough(ctx context.Context, enforcer ipdb.Enforcer, database, addr string) error {
	exempt, err := neverban.New(neverban.Options{File: os.DevNull})
	if err != nil {
		return err
	}
	store, err := sqlite.Open(ctx, database, sqlite.Options{})
	if err != nil {
		return err
	}
	engine, err := ipdb.New(store, ipdb.Threshold{Limit: 1}, exempt, ipdb.Options{Enforcer: enforcer})
	if err != nil {
		return err
	}
	if err := engine.Report(ctx, []ipdb.Offence{{Addr: netip.MustParseAddr(addr)}}); err != nil {
		return err
	}
	return engine.Sync(ctx)
}

const accepted = "<nil>"

// startProcess returns the outcome of another process's ban, and a function that kills it.
func startProcess(t *testing.T, host *nstest.Host, args ...string) (outcome string, kill func()) {
	cmd := exec.CommandContext(t.Context(), os.Args[0])
	cmd.Env = append(os.Environ(), otherProcessEnv+"="+strings.Join(args, " "))
	_, err := cmd.StdinPipe()
	require.NoError(t, err)
	out, err := cmd.StdoutPipe()
	require.NoError(t, err)
	host.Start(cmd)
	lines := bufio.NewReader(out)
	outcome, err = lines.ReadString('\n')
	require.NoError(t, err)
	return strings.TrimSpace(outcome), func() {
		require.NoError(t, cmd.Process.Kill())
		_, _ = io.Copy(io.Discard, lines)
	}
}

func TestASecondProcessIsRefusedUnlessItHasTheSameStore(t *testing.T) {
	for _, kind := range []string{"table", "sets"} {
		t.Run(kind, func(t *testing.T) {
			host, dir := nstest.NewHost(t), t.TempDir()
			host.Nft(userFirewall("flags timeout;"))
			one, two := filepath.Join(dir, "one.db"), filepath.Join(dir, "two.db")
			outcome, killFirst := startProcess(t, host, kind, one, "198.51.100.1")
			require.Equal(t, accepted, outcome)

			outcome, _ = startProcess(t, host, kind, two, "198.51.100.2")
			require.Equal(t, "refused", outcome)
			outcome, _ = startProcess(t, host, kind, one, "198.51.100.3")
			require.Equal(t, accepted, outcome)
			ruleset := host.Nft("list ruleset")
			require.Contains(t, ruleset, "198.51.100.1 ")
			require.NotContains(t, ruleset, "198.51.100.2 ")
			require.Contains(t, ruleset, "198.51.100.3 ")

			killFirst()
			require.Contains(t, host.Nft("list ruleset"), "198.51.100.1 ", "the bans outlive the process")
			outcome, _ = startProcess(t, host, kind, two, "198.51.100.2")
			require.Equal(t, accepted, outcome)
		})
	}
}

func TestAClaimedTableCanBeReadButNotWritten(t *testing.T) {
	host, database := nstest.NewHost(t), filepath.Join(t.TempDir(), "bans.db")
	outcome, _ := startProcess(t, host, "daemon", database, "198.51.100.1")
	require.Equal(t, accepted, outcome)
	host.Nft("flush ruleset\n" + host.Nft("list ruleset"))

	table := openTable(t, host, Options{})
	require.ErrorIs(t, table.Claim(t.Context()), ErrClaimed)
	require.ErrorIs(t, table.Replace(t.Context(), nil), ErrClaimed)
	require.ErrorIs(t, table.SetBlockList(t.Context(), nil), ErrClaimed)
	require.ErrorIs(t, table.Remove(t.Context()), ErrClaimed)
	outcome, _ = startProcess(t, host, "table", database, "198.51.100.2")
	require.Equal(t, "refused", outcome, "Claim shares with nobody")

	bans, err := table.Bans(t.Context())
	require.NoError(t, err)
	require.Equal(t, keys(ban("198.51.100.1", time.Hour)), keys(bans...))
}

func TestAReloadKeepsOtherProcessesOut(t *testing.T) {
	host := nstest.NewHost(t)
	old, reloaded := openTable(t, host, Options{}), openTable(t, host, Options{})
	require.NoError(t, old.Claim(t.Context()))
	require.NoError(t, reloaded.Claim(t.Context()))
	replace(t, reloaded, ban("198.51.100.1", time.Hour))
	require.NoError(t, old.Close())
	require.NoError(t, reloaded.Maintain(t.Context()))

	outcome, _ := startProcess(t, host, "daemon", filepath.Join(t.TempDir(), "bans.db"), "198.51.100.2")
	require.Equal(t, "refused", outcome)
}
