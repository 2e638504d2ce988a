//go:build linux

package nftfw

import (
	"bufio"
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net/netip"
	"os"
	"os/exec"
	"os/signal"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/firewall"
)

const childEnv = "NFTFW_TEST_ROOT"

// child is a small nftfw command.
func child(root string, args []string) int {
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGTERM)
	defer stop()
	f, err := Open(labConfig(root), Options{Logger: slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: slog.LevelWarn}))})
	if err == nil {
		defer f.Close()
		err = childCommand(ctx, f, args)
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		return 1
	}
	return 0
}

func childCommand(ctx context.Context, f *Firewall, args []string) (err error) {
	switch args[0] {
	case "run":
		err = f.Run(ctx, RunOptions{Ready: func() { fmt.Println("ready") }})
	case "run-on-small-disk", "run-read-only":
		if err = mountState(f.config.StateDir, args[0] == "run-read-only"); err == nil {
			err = childCommand(ctx, f, []string{"run"})
		}
	case "short-of-descriptors":
		signals := make(chan os.Signal, 1)
		signal.Notify(signals, syscall.SIGUSR1, syscall.SIGUSR2)
		go hogDescriptors(f, signals)
		err = childCommand(ctx, f, []string{"run"})
	case "load":
		_, err = f.Load(ctx, LoadOptions{})
	case "blacklist":
		_, err = f.Blacklist(ctx, ScanOptions{})
	case "whitelist":
		_, err = f.Whitelist(ctx)
	case "tidy":
		_, err = f.Tidy(ctx)
	case "ban":
		_, err = f.Ban(ctx, Evidence{Ports: new(firewall.Port(22))}, netip.MustParsePrefix(args[1]))
	case "watch":
		err = f.WatchTrial(ctx)
	case "try":
		_, err = f.Load(ctx, LoadOptions{Trial: time.Second, Watchdog: exec.Command("/proc/self/exe", "watch")})
		if err == nil {
			fmt.Println("ready")
			<-ctx.Done()
		}
	}
	return err
}

// start runs a command on the host, and returns a function that waits for its first line.
func (l *lab) start(args ...string) (cmd *exec.Cmd, ready func()) {
	cmd = l.command(args...)
	cmd.Stderr, cmd.SysProcAttr = &l.logged, &syscall.SysProcAttr{Setpgid: true}
	if strings.HasPrefix(args[0], "run-") {
		cmd.SysProcAttr.Unshareflags = syscall.CLONE_NEWNS
	}
	out, err := cmd.StdoutPipe()
	require.NoError(l, err)
	l.host.Start(cmd)
	return cmd, func() {
		line, _ := bufio.NewReader(out).ReadString('\n')
		require.Equal(l, "ready\n", line)
	}
}

// kill ends a command with its whole process group, as the death of a terminal does.
func (l *lab) kill(cmd *exec.Cmd) {
	require.NoError(l, syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL))
	require.Error(l, cmd.Wait())
}

func TestARollbackOutlivesItsProcess(t *testing.T) {
	l := newLab(t)
	l.mustLoad()
	l.remove("etc/incoming.d/10-22")
	cmd, ready := l.start("try")
	ready()
	l.kill(cmd)
	l.await("the rollback", func() bool { return len(l.status().Held) > 0 })
	l.reaches(bystander, 22)
	require.NoError(t, l.WatchTrial(t.Context())) // the watchdog has done
}

func TestTwentyCommandsLoseNoAction(t *testing.T) {
	l := newLab(t)
	l.addRow("203.0.113.200", 1, 1, 100*day)
	l.login(bystander, time.Now())
	var commands []*exec.Cmd
	var banned []string
	for i := range 20 {
		addr := fmt.Sprint("198.51.100.", 100+i)
		action := []string{"load", "blacklist", "ban", "whitelist", "tidy"}[i%5]
		switch action {
		case "load":
			l.write("etc/blacklist.d/"+addr, "22")
		case "blacklist":
			l.offend(addr, 3)
		}
		if i%5 < 3 {
			banned = append(banned, addr)
		}
		cmd, _ := l.start(action, addr+"/32")
		commands = append(commands, cmd)
	}
	for _, cmd := range commands {
		require.NoError(t, cmd.Wait())
	}
	for _, addr := range banned {
		assert.True(t, l.inKernel("blacklist", addr), addr)
	}
	assert.Equal(t, 3, l.record("198.51.100.101").Matches)
	assert.True(t, l.inKernel("whitelist", bystander))
	assert.Empty(t, l.rowText("203.0.113.200"))
	assert.False(t, l.exists("var/sched.queue"))
}

func TestAQueuedActionIsDoneByTheHolder(t *testing.T) {
	l := newLab(t)
	holder := l.Firewall
	l.configure(func(*Config) {})
	l.offend(offender4, 3)
	require.NoError(t, holder.locked(t.Context(), func(context.Context) error {
		assert.True(t, l.scan().Queued)
		assert.Equal(t, "blacklist", l.contents("var/sched.queue"))
		return nil
	}))
	l.blocked(offender4, 22)
}

// NFTWARD_KILLS sets the number of rounds, for a long run.
func TestKillsDuringRotationKeepCountsExact(t *testing.T) {
	rounds, err := strconv.Atoi(cmp.Or(os.Getenv("NFTWARD_KILLS"), "25"))
	require.NoError(t, err)
	l := newLab(t)
	l.mustLoad()
	cmd, ready := l.start("run")
	ready()
	random, want, rotations := rand.New(rand.NewPCG(3, 4)), map[string]int{}, 0
	for round := range rounds {
		for range random.IntN(40) {
			addr, times := fmt.Sprint("198.51.100.", random.IntN(40)), 1+random.IntN(3)
			l.offend(addr, times)
			want[addr] += times
			l.append("log/auth.log", fmt.Sprintln(lineNumber.Add(1), "harmless"))
			if random.IntN(25) == 0 {
				rotations++
				l.rotate(rotations)
			}
			time.Sleep(time.Duration(random.IntN(4000)) * time.Microsecond)
		}
		l.kill(cmd)
		if cmd, ready = l.start("run"); round%3 > 0 { // otherwise the next kill may strike during the start
			ready()
		}
	}
	l.offend(offender6, 3)
	l.awaitBan(offender6)
	for addr, count := range want {
		l.await("the lines of "+addr, func() bool { return l.record(addr).Matches >= count })
		if count >= 3 {
			l.awaitBan(addr)
		}
	}
	require.NoError(t, cmd.Process.Signal(syscall.SIGTERM))
	require.NoError(t, cmd.Wait())
	assert.Zero(t, l.scan().Counted)
	for addr, count := range want {
		assert.Equal(t, count, l.record(addr).Matches, addr)
	}
}

// rotate shifts auth.log to auth.log.1, and so on up to the oldest.
func (l *lab) rotate(oldest int) {
	for n := oldest; n > 1; n-- {
		require.NoError(l, os.Rename(l.path(fmt.Sprint("log/auth.log.", n-1)), l.path(fmt.Sprint("log/auth.log.", n))))
	}
	require.NoError(l, os.Rename(l.path("log/auth.log"), l.path("log/auth.log.1")))
}
