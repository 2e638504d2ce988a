//go:build linux

package main

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/nftward/nftward/examples/internal/cli"
	"github.com/nftward/nftward/firewall"
	"github.com/nftward/nftward/firewall/ruledir"
	"github.com/nftward/nftward/firewall/sshd"
	"github.com/nftward/nftward/internal/atomicfile"
	"github.com/nftward/nftward/internal/diag"
	"github.com/nftward/nftward/internal/services"
	"github.com/nftward/nftward/internal/shipped"
	"github.com/nftward/nftward/patterns/stock"
)

func (a *app) initCommand() *cobra.Command {
	var portTexts []string
	cmd := &cobra.Command{
		Use:   "init [DIR]",
		Short: "Write a working configuration",
		Long: `Write a configuration that lets in ssh, the web and essential ICMP, and bans
for failed logins to the daemons that this host has. A pristine copy goes in
etc_nftfw. No file is overwritten, and nothing is loaded.

With DIR, DIR/config.ini keeps all state under DIR.`,
		Example: "  nftfw init\n  nftfw init ./trial && nftfw -c trial/config.ini -x load",
		Args:    cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			ports, err := chooseSSHPorts(portTexts)
			if err != nil {
				return err
			}
			t := newTree{dir: a.source.root() + "/etc/nftfw", sshPorts: ports}
			if len(args) > 0 {
				t.dir, t.selfContained = args[0], true
			} else if a.source.file != "" {
				return cli.Usagef("init takes a directory, not -c")
			}
			created, err := t.writeWithCopy()
			if err != nil {
				return err
			}
			if a.json {
				return cli.JSON(cmd.OutOrStdout(), initResult{t.dir, ports, orEmpty(created)})
			}
			a.printf("%s", t.summary(created))
			return nil
		},
	}
	cmd.Flags().StringSliceVar(&portTexts, "ssh-port", nil, "let in ssh on these `PORTS`, not those that sshd is configured for")
	return cmd
}

type initResult struct {
	Dir      string   `json:"dir"`
	SSHPorts []uint16 `json:"ssh_ports"`
	Created  []string `json:"created"`
}

func chooseSSHPorts(texts []string) (ports []uint16, err error) {
	for _, text := range texts {
		port, ok := services.Builtin().TCPPort(text)
		if !ok {
			return nil, cli.Usagef("--ssh-port: %s is not a port", diag.Quote(text))
		}
		ports = append(ports, port)
	}
	if len(ports) > 0 {
		return ports, nil
	}
	if ports, err = sshd.Ports("/etc"); err != nil {
		return nil, fmt.Errorf("cannot tell sshd's ports: %w; give them with --ssh-port", err)
	}
	if c := sshConnection(); c.Port != 0 && !slices.Contains(ports, c.Port) {
		ports = append(ports, c.Port)
	}
	return ports, nil
}

// A newTree is a configuration directory to be written.
type newTree struct {
	dir           string
	selfContained bool
	isNew         bool // an existing configuration keeps its IPv6 mask, even if it has no config.ini
	sshPorts      []uint16
}

// writeWithCopy returns the files that it created, those of the copy last.
func (t newTree) writeWithCopy() ([]string, error) {
	t.isNew = !exists(filepath.Join(t.dir, "incoming.d")) || !exists(filepath.Join(t.dir, "blacklist.d"))
	created, err := t.write()
	t.dir = filepath.Join(t.dir, "etc_nftfw")
	// A link there leads to a package's own copy.
	if info, statErr := os.Lstat(t.dir); err != nil || statErr == nil && !info.IsDir() {
		return created, err
	}
	copies, err := t.write()
	return append(created, copies...), err
}

func (t newTree) write() ([]string, error) {
	created, err := ruledir.New(t.dir, ruledir.Options{}).Init(t.sshPorts...)
	if err != nil {
		return created, err
	}
	dir := t.patternsDir()
	for _, name := range unwatchedDaemons(dir) {
		if shipped.Describe(name).OptIn {
			continue
		}
		if _, err := dir.Enable(name); err != nil {
			return created, err
		}
		created = append(created, filepath.Join(dir.Path, name+".patterns"))
	}
	path := filepath.Join(t.dir, "config.ini")
	if exists(path) {
		return created, nil
	}
	return append(created, path), atomicfile.Write(path, t.configFile(), 0o644)
}

func (t newTree) patternsDir() shipped.Dir {
	return shipped.Dir{Path: filepath.Join(t.dir, "patterns.d"), SSHPorts: func() []uint16 { return t.sshPorts }}
}

func exists(path string) bool {
	_, err := os.Lstat(path)
	return !errors.Is(err, fs.ErrNotExist)
}

func (t newTree) ports() firewall.Ports { return firewall.Port(t.sshPorts[0], t.sshPorts[1:]...) }

// configFile lists every key with its preset, commented out.
func (t newTree) configFile() []byte {
	set := map[string]string{}
	if t.selfContained {
		set = map[string]string{"sysetc": ".", "sysvar": "var", "logsyslog": "False"}
	}
	// An attacker can move within a /64. The people who log in may share theirs with strangers.
	if t.isNew {
		set["default_ipv6_mask"], set["whitelist_ipv6_mask"] = "64", "112"
	}
	var b bytes.Buffer
	b.WriteString("# nftfw's settings. To change one, remove the ; before it.\n# \"nftfw -i\" lists those in effect.\n")
	section := ""
	for _, k := range new(config).keys() {
		if k.section != section {
			section = k.section
			fmt.Fprintf(&b, "\n[%s]\n", section)
		}
		if k.help != "" {
			fmt.Fprintf(&b, "# %s\n", k.help)
		}
		line := ";" + k.name + " = " + k.preset
		if value, ok := set[k.name]; ok {
			line = k.name + " = " + value
		}
		b.WriteString(strings.TrimSpace(line) + "\n")
	}
	fmt.Fprintf(&b, "\n[%s]\n# DNS block lists that \"nftfwedit ADDRESS\" asks, any number of them.\n;Example = dnsbl.example.org\n", dnsblSection)
	return b.Bytes()
}

func (t newTree) summary(created []string) string {
	dir := diag.Escape(t.dir)
	rules := fmt.Sprintf("No rule was added to incoming.d, since it has files. Check that they let in ssh (port %s).\n", t.ports())
	if slices.Contains(created, filepath.Join(t.dir, "incoming.d", "10-http")) {
		rules = fmt.Sprintf("It lets in ssh (port %s), http, https, ping and essential ICMP.\n", t.ports())
	}
	if len(created) == 0 {
		return dir + " has every file already.\n" + rules + t.patternsSummary()
	}
	text := fmt.Sprintf("Wrote %s in %s.\n", cli.Plural(len(created), "file"), dir) + rules + t.patternsSummary()
	command := "nftfw"
	if t.selfContained {
		command += " -c " + shellWord(filepath.Join(dir, "config.ini"))
	}
	return text + fmt.Sprintf("Check it:  %[1]s -x load\nLoad it:   %[1]s load --confirm 60s\n", command)
}

func (t newTree) patternsSummary() string {
	var enabled []string
	var notes strings.Builder
	for _, name := range stock.Names() {
		switch e, _ := lookAt(t.patternsDir(), name); {
		case e.State.Enabled():
			if enabled = append(enabled, name); e.Note != "" && !e.OptIn {
				fmt.Fprintf(&notes, "For %s: %s\n", name, e.Note)
			}
		case e.Present && e.State == shipped.Absent:
			fmt.Fprintf(&notes, "Not enabled: %s. Before \"nftfw patterns enable %[1]s\": %s\n", name, e.Note)
		}
	}
	return "Patterns: " + strings.Join(enabled, ", ") + ". \"nftfw patterns\" lists the others.\n" + notes.String()
}
