//go:build release

package release

import (
	"debug/elf"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/internal/nstest"
	"github.com/nftward/nftward/internal/testenv"
)

var (
	services = []string{"blocklistd", "botguard", "netban", "nftfw", "nftjail"}
	programs = append([]string{"cidrmerge", "nftward"}, services...)
)

// dist builds a checkout's packages for this machine, and returns their folder.
func dist(from shell, env ...string) shell {
	testenv.Tool(from.t, "dpkg-deb")
	out := shell{t: from.t, dir: from.t.TempDir()}
	from.env = env
	from.run("scripts/dist", out.dir, strings.NewReplacer("arm64", "arm64", "arm", "armv7").Replace(runtime.GOARCH))
	out.run("sha256sum", "--check", "SHA256SUMS")
	return out
}

func TestReproducible(t *testing.T) {
	first := dist(clone(t), "PROGRAMS=cidrmerge")
	second := dist(clone(t), "PROGRAMS=cidrmerge", "GOCACHE="+t.TempDir(), "TZ=Asia/Tokyo", "CGO_ENABLED=1", "GOFLAGS=")
	sums := first.run("cat", "SHA256SUMS")
	require.Contains(t, sums, "nftward-cidrmerge_1.0.0_")
	require.Equal(t, sums, second.run("cat", "SHA256SUMS"))
}

// A system is a folder that dpkg takes for the root.
type system struct{ shell }

func (s system) path(name string) string { return filepath.Join(s.dir, name) }

func (s system) dpkg(args ...string) {
	s.t.Helper()
	s.run("dpkg", append([]string{"--root", s.dir, "--log", s.path("dpkg.log"), "--force-script-chrootless,depends,not-root,bad-path"}, args...)...)
}

func TestPackages(t *testing.T) {
	debs, err := filepath.Glob(dist(clone(t)).dir + "/*.deb")
	require.NoError(t, err)
	require.Len(t, debs, len(programs))
	root := t.TempDir()
	require.NoError(t, os.MkdirAll(root+"/var/lib/dpkg", 0o755))
	at := func(t *testing.T) system { return system{shell{t: t, dir: root}} }
	at(t).dpkg(append([]string{"--install"}, debs...)...)

	t.Run("content", func(t *testing.T) {
		for _, deb := range debs {
			require.Equal(t, "The nftward authors", at(t).run("dpkg-deb", "--field", deb, "Maintainer"))
		}
		checkContent(at(t))
	})
	t.Run("units", func(t *testing.T) { checkUnits(at(t)) })
	t.Run("ban", func(t *testing.T) { banWith(at(t)) })
	t.Run("purge", func(t *testing.T) {
		s := at(t)
		for _, name := range services {
			state := s.path("var/lib/" + name + "/state")
			require.NoError(t, os.MkdirAll(filepath.Dir(state), 0o700))
			require.NoError(t, os.WriteFile(state, nil, 0o600))
			s.dpkg("--purge", "nftward-"+name)
			require.NoFileExists(t, s.path("usr/sbin/"+name))
			require.FileExists(t, state)
		}
	})
}

func checkContent(s system) {
	binaries, err := filepath.Glob(s.path("usr/*bin/*"))
	require.NoError(s.t, err)
	require.Contains(s.t, binaries, s.path("usr/sbin/nftfwls"))
	require.Contains(s.t, binaries, s.path("usr/sbin/blacklistctl"))
	for _, binary := range binaries {
		name := filepath.Base(binary)
		require.Regexp(s.t, `^\w+ 1\.0\.0$`, s.run(binary, "--version"))
		require.Contains(s.t, s.run(binary, "--help"), "Examples:", name)
		require.Contains(s.t, s.run("zcat", s.path("usr/share/man/man8/"+name+".8.gz")), ".SH EXIT STATUS")
		file, err := elf.Open(binary)
		require.NoError(s.t, err)
		require.Nil(s.t, file.Section(".interp"), "%s is not static", name)
		require.NoError(s.t, file.Close())
	}
	for _, name := range programs {
		s.run("bash", "-n", s.path("usr/share/bash-completion/completions/"+name))
	}
	for _, name := range []string{"botguard", "nftjail"} {
		s.run(testenv.Tool(s.t, "logrotate"), "--debug", "--state", os.DevNull, s.path("etc/logrotate.d/"+name))
	}
}

func checkUnits(s system) {
	require.NoDirExists(s.t, s.path("etc/systemd"), "a unit was enabled")
	scripts, err := filepath.Glob(s.path("var/lib/dpkg/info/*.p*"))
	require.NoError(s.t, err)
	require.NotEmpty(s.t, scripts)
	require.NotRegexp(s.t, `systemctl +(enable|start|restart)`, s.run("cat", scripts...))

	// Verifying checks that the programs exist, so the units must point at ours.
	dir := s.t.TempDir()
	for _, name := range append([]string{"botguard-serve"}, services...) {
		unit := strings.ReplaceAll(s.run("cat", "lib/systemd/system/"+name+".service"), "=/usr/sbin/", "="+s.path("usr/sbin")+"/")
		path := filepath.Join(dir, name+".service")
		require.NoError(s.t, os.WriteFile(path, []byte(unit+"\n"), 0o644))
		out, err := exec.Command(testenv.Tool(s.t, "systemd-analyze"), "verify", "--man=no", path).CombinedOutput()
		require.NoError(s.t, err, "%s", out)
		require.NotContains(s.t, string(out), name+".service", "a warning")
	}
}

func banWith(s system) {
	testenv.Tool(s.t, "nft")
	server := nstest.NewHost(s.t, "192.0.2.1")
	server.Serve(22)
	outside := server.Peer("198.51.100.7", "198.51.100.200")
	onServer := func(name string, args ...string) {
		var out []byte
		cmd := exec.Command(s.path("usr/sbin/"+name), args...)
		cmd.Dir = s.dir
		err := server.Do(func() (err error) {
			out, err = cmd.CombinedOutput()
			return err
		})
		require.NoError(s.t, err, "%s", out)
	}
	onServer("nftfw", "init", "--ssh-port", "22", "site")
	onServer("nftfw", "-c", "site/config.ini", "load")
	outside.Reaches("tcp", "198.51.100.7", "192.0.2.1:22")
	onServer("nftfwedit", "-c", "site/config.ini", "-b", "-p", "22", "-n", "trial", "198.51.100.7")
	outside.Blocked("tcp", "198.51.100.7", "192.0.2.1:22")
	outside.Reaches("tcp", "198.51.100.200", "192.0.2.1:22")
}
