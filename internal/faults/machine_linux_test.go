package faults

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/internal/reporttest"
	"github.com/nftward/nftward/ipdb/admin"
	"github.com/nftward/nftward/ipdb/admin/host"
)

// A machine is some services on a server, as the nftward command finds them.
type machine struct {
	*network
	root      string
	processes map[string]*process
	env       []string  // of the command
	page      *exec.Cmd // the last that a browser test started
}

// customer is a host that can open real connections.
var customer = netip.MustParseAddr("203.0.113.9")

// newMachine starts nothing, so that a test can change the files first.
func newMachine(t *testing.T, services ...service) *machine {
	dependOnSources(t)
	m := &machine{network: newNetwork(t), root: filepath.Dir(reporttest.SocketPath(t)), processes: map[string]*process{}}
	m.env = []string{"GORACE=halt_on_error=1 atexit_sleep_ms=0", "SUDO_USER=operator", "TZ=UTC", "SSH_CONNECTION=192.0.2.200 1 192.0.2.1 22"}
	neverBan := filepath.Join(m.root, "etc/nftward/never-ban.nets")
	m.write(neverBan, friendsList)
	for _, s := range services {
		p := newProcess(m.network, s)
		p.env = append(p.env, "NFTWARD_NEVER_BAN="+neverBan)
		if s == nftfw {
			p.replaceIn("etc/config.ini", "../no-one.nets", neverBan)
		}
		require.NoError(t, os.MkdirAll(filepath.Join(m.root, "run"), 0o755))
		require.NoError(t, os.Symlink(p.path("run"), filepath.Join(m.root, "run", s.name)))
		m.processes[s.name] = p
	}
	return m
}

func (m *machine) write(path, text string) {
	require.NoError(m.t, os.MkdirAll(filepath.Dir(path), 0o755))
	require.NoError(m.t, os.WriteFile(path, []byte(text), 0o644))
}

func (p *process) replaceIn(name, old, text string) {
	content, err := os.ReadFile(p.path(name))
	require.NoError(p.t, err)
	require.Contains(p.t, string(content), old)
	p.write(name, strings.ReplaceAll(string(content), old, text))
}

// setNotify gives each of the five its own setting.
func (m *machine) setNotify(target string) {
	m.processes["nftfw"].append("etc/config.ini", "[Run]\nnotify = "+target+"\n")
	m.processes["nftjail"].append("etc/fail2ban.local", "notify = "+target+"\n")
	m.processes["netban"].replaceIn("etc/netban.ini", "[general]", "[general]\nnotify = "+target)
	m.processes["botguard"].append("etc/main.conf", "HTTP_BOT_NOTIFY='"+target+"'\n")
	m.processes["blocklistd"].args = append(m.processes["blocklistd"].args, "--notify", target)
}

func (m *machine) start() {
	for _, p := range m.processes {
		p.start()
	}
}

func (m *machine) command(args ...string) *exec.Cmd {
	cmd := exec.Command(filepath.Join(os.Getenv(binEnv), "nftward"), append([]string{"--root", m.root}, args...)...)
	cmd.Env = m.env
	return cmd
}

// try runs nftward on the server, and returns its output, its errors and its exit code.
func (m *machine) try(args ...string) (stdout, stderr string, code int) {
	m.t.Helper()
	var out, errs strings.Builder
	cmd := m.command(args...)
	cmd.Stdout, cmd.Stderr = &out, &errs
	if err := m.server.Do(cmd.Run); err != nil {
		exit, ok := errors.AsType[*exec.ExitError](err)
		require.True(m.t, ok, err)
		code = exit.ExitCode()
	}
	return out.String(), errs.String(), code
}

// nftward returns all that the command prints, if it ends with this code.
func (m *machine) nftward(code int, args ...string) string {
	m.t.Helper()
	stdout, stderr, got := m.try(args...)
	m.t.Logf("nftward %s\n%s%s", strings.Join(args, " "), stdout, stderr)
	require.Equal(m.t, code, got)
	return stdout + stderr
}

func asJSON[T any](m *machine, args ...string) (value T) {
	m.t.Helper()
	stdout, stderr, _ := m.try(append(args, "--json")...)
	require.NoError(m.t, json.Unmarshal([]byte(stdout), &value), stdout+stderr)
	return value
}

// ban has each service ban an address, and waits for that.
func (m *machine) ban(addr netip.Addr, services ...service) {
	m.t.Helper()
	for _, s := range services {
		s.offend(m.processes[s.name], slices.Repeat([]netip.Addr{addr}, s.limit))
		await(m.t, func() string {
			e := asJSON[host.Explanation](m, "why", addr.String())
			if slices.ContainsFunc(e.Answers, func(a admin.Answer) bool { return a.Service == s.name && a.Blocks() && a.Kernel == admin.KernelAgrees }) {
				return ""
			}
			return fmt.Sprintf("%s does not block %v: %+v", s.name, addr, e)
		})
	}
}

// awaitLog returns the log once it has all these texts.
func (m *machine) awaitLog(texts ...string) (log string) {
	m.t.Helper()
	await(m.t, func() string {
		log, _, _ = m.try("log")
		if i := slices.IndexFunc(texts, func(text string) bool { return !strings.Contains(log, text) }); i >= 0 {
			return fmt.Sprintf("the log lacks %q:\n%s", texts[i], log)
		}
		return ""
	})
	return log
}

func (m *machine) findings() []host.Finding {
	return asJSON[struct{ Findings []host.Finding }](m, "doctor").Findings
}

// awaitFinding waits for doctor to find this, with a remedy.
func (m *machine) awaitFinding(service string, kind admin.ProblemKind, text string) {
	m.t.Helper()
	await(m.t, func() string {
		findings := m.findings()
		if slices.ContainsFunc(findings, func(f host.Finding) bool {
			return f.Service == service && f.Kind == kind && strings.Contains(f.Cause+" "+f.Evidence, text) && f.Remedy != ""
		}) {
			return ""
		}
		return fmt.Sprintf("no %s in %s with %q among %#v", kind, service, text, findings)
	})
}

func (m *machine) awaitHealth() {
	m.t.Helper()
	await(m.t, func() string {
		if findings := m.findings(); len(findings) > 0 {
			return fmt.Sprint(findings)
		}
		return ""
	})
}
