package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/nftward/nftward/examples/internal/adminapi"
	"github.com/nftward/nftward/examples/internal/cli"
	"github.com/nftward/nftward/examples/internal/service"
	"github.com/nftward/nftward/examples/internal/share"
	"github.com/nftward/nftward/internal/diag"
	"github.com/nftward/nftward/internal/intake"
	"github.com/nftward/nftward/internal/offences"
	"github.com/nftward/nftward/ipdb"
	"github.com/nftward/nftward/ipdb/enforce"
	"github.com/nftward/nftward/ipdb/jail"
	"github.com/nftward/nftward/ipdb/jail/jailconf"
	"github.com/nftward/nftward/ipdb/neverban"
	"github.com/nftward/nftward/patterns/logtail"
)

// A plan is what a configuration will do.
type plan struct {
	Dir         string            `json:"dir"`
	Database    string            `json:"database"`
	Socket      string            `json:"socket"`
	Log         string            `json:"log"`
	Jails       []jailPlan        `json:"jails"`
	Differences []string          `json:"differences"`
	Problems    jailconf.Problems `json:"problems"`
}

type jailPlan struct {
	Name        string   `json:"name"`
	Reads       []string `json:"reads"`
	Finds       string   `json:"finds"`
	Bans        string   `json:"bans"`
	Blocks      []string `json:"blocks"`
	Runs        []string `json:"runs"`
	Ignores     []string `json:"ignores"`
	Differences []string `json:"differences"`
}

var generalDifferences = []string{
	"native bans cover containers' published ports too, by the port outside or inside",
	"native bans stay in force while the service is stopped; \"nftjail client stop\" removes them",
	"loopback, link-local, the host's own addresses and those in " + neverban.DefaultFile + " are never banned, not even by hand",
	"ignoreself covers the addresses of the interfaces, but not others that the host's name has",
	"a ban of an address that is added to ignoreip is lifted, unless it was made by hand",
	"a ban keeps its end when bantime is lowered",
	"a logpath's glob also takes the files that appear later",
	"the socket does not speak fail2ban's protocol, so exporters and the real fail2ban-client get no answer",
}

func checkCommand(dir *configDir) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "check",
		Short: "say what each jail will do, and what differs from fail2ban",
		Long: `Say what each enabled jail will do, and all that nftjail treats differently from fail2ban.
It fails if anything does not work as it is written. It changes nothing, and runs no action.`,
		Example: "  nftjail check && nftjail client reload",
		Args:    cobra.NoArgs,
	}
	asJSON := cmd.Flags().Bool("json", false, "print JSON")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		config, err := dir.load()
		if err != nil {
			return err
		}
		p := planOf(config)
		if *asJSON {
			err = cli.JSON(cmd.OutOrStdout(), p)
		} else {
			p.print(cmd.OutOrStdout())
		}
		return errors.Join(err, p.Problems.Err())
	}
	return cmd
}

// neverBanList leaves the private ranges to ignoreip, as fail2ban does.
func neverBanList(log *slog.Logger) (*neverban.List, error) { return service.NeverBan(true, log) }

func planOf(c *jailconf.Config) plan {
	p := plan{Dir: c.Dir, Database: c.Database(), Socket: c.Socket, Log: c.LogTarget, Differences: slices.Clone(generalDifferences)}
	p.Problems, _ = errors.AsType[jailconf.Problems](c.Err())
	_, listErr := neverBanList(nil)
	for _, err := range []error{listErr, share.Check(c.Fleet), adminapi.CheckNotify(c.Notify)} {
		if err != nil {
			p.Problems = append(p.Problems, jailconf.Problem{Cause: err.Error()})
		}
	}
	if c.LogTarget == "SYSLOG" || c.LogTarget == "SYSTEMD-JOURNAL" {
		p.Differences = append(p.Differences, "the log goes to standard error, and so under systemd to the journal")
	}
	for _, j := range c.Jails {
		p.Jails = append(p.Jails, jailPlanOf(j))
		if files := logFiles(j); len(files) > 0 && !j.ReadsOwnLog && !slices.ContainsFunc(files, intake.LogExists) && !hasFallback(j) {
			p.Problems = append(p.Problems, jailconf.Problem{
				Cause: "jail " + j.Name + ": there is no log at " + strings.Join(files, " or "), Remedy: "correct its logpath, or set backend = systemd",
			})
		}
	}
	return p
}

func hasFallback(j *jailconf.Jail) bool {
	return j.Source == nil && len(j.Patterns) > 0 && offences.Groups(j.Patterns)[0].HasFallback()
}

// logFiles returns the globs that a jail reads.
func logFiles(j *jailconf.Jail) []string {
	if files, ok := j.Source.(logtail.Files); ok {
		return files.Globs
	}
	if j.Source == nil && len(j.Patterns) > 0 && j.Patterns[0].Glob != "" {
		return []string{offences.Place(j.Patterns[0])}
	}
	return nil
}

// journalMatches returns those of a jail that reads the journal.
func journalMatches(j *jailconf.Jail) (matches string, reads bool) {
	if journal, ok := j.Source.(logtail.Journal); ok {
		return strings.Join(journal.Matches, " "), true
	}
	if j.Source == nil && len(j.Patterns) > 0 && (j.Patterns[0].Glob == "" || hasFallback(j)) {
		return j.Patterns[0].Journal.String(), true
	}
	return "", false
}

func jailPlanOf(j *jailconf.Jail) jailPlan {
	p := jailPlan{Name: j.Name, Reads: logFiles(j), Finds: "nothing", Ignores: ignored(j), Differences: j.Differences}
	if matches, reads := journalMatches(j); reads && len(p.Reads) > 0 {
		p.Reads = append(p.Reads, "or, while that is not written, the journal: "+matches)
	} else if reads {
		p.Reads = []string{"the journal: " + cmp.Or(matches, "every entry")}
	}
	switch name, _ := j.Setting("filter"); {
	case j.Broken:
		p.Finds = "nothing, until its problems are corrected"
	case j.Filter != nil:
		p.Finds = fmt.Sprintf("%s, with %d failregex and %d ignoreregex", cmp.Or(name, "its own filter"), len(j.Filter.Fail), len(j.Filter.Ignore))
	case len(j.Patterns) > 0:
		p.Finds = "the shipped pattern " + j.Patterns[0].Name
	}
	p.Bans = fmt.Sprintf("at %d failures within %s, for %s", j.Limit, spell(j.Window), spell(j.Ban))
	if j.Growth != nil && j.Ban != ipdb.Forever {
		p.Bans += ", then " + strings.Join(laterBans(&j.Jail), ", ")
	}
	for _, t := range j.Block {
		p.Blocks = append(p.Blocks, describe(t))
	}
	for _, a := range j.Actions {
		p.Runs = append(p.Runs, a.Name)
	}
	if command, _ := j.Setting("ignorecommand"); command != "" {
		p.Ignores = append(p.Ignores, "what this accepts: "+command)
	}
	return p
}

func ignored(j *jailconf.Jail) (all []string) {
	for _, p := range j.Exempt {
		all = append(all, jail.Offender{Prefix: p}.String())
	}
	return append(all, j.ExemptNames...)
}

func laterBans(j *jail.Jail) (lengths []string) {
	for earlier := 1; earlier <= 3; earlier++ {
		lengths = append(lengths, spell(max(min(j.Growth.Length(earlier), cmp.Or(j.Growth.Max, ipdb.Forever)), j.Ban)))
	}
	return append(lengths, "and so on")
}

// spell writes a time as the configuration does.
func spell(d time.Duration) (text string) {
	if d == ipdb.Forever {
		return "ever"
	}
	for i, unit := range []time.Duration{24 * time.Hour, time.Hour, time.Minute, time.Second} {
		if d >= unit {
			text, d = fmt.Sprintf("%s%d%c", text, d/unit, "dhms"[i]), d%unit
		}
	}
	return cmp.Or(text, "0s")
}

func describe(t enforce.Traffic) string {
	text := "all traffic"
	if t.Protocol != 0 {
		text = t.Protocol.String() + ", every port"
	}
	if len(t.Ports) > 0 {
		var ports []string
		for _, r := range t.Ports {
			ports = append(ports, strings.TrimSuffix(fmt.Sprintf("%d-%d", r.Low, r.High), fmt.Sprint("-", r.Low)))
		}
		text = strings.Replace(t.Protocol.String(), "any", "tcp and udp", 1) + " " + strings.Join(ports, ",")
	}
	if t.IPVersion != 0 {
		text += fmt.Sprint(" over IPv", t.IPVersion)
	}
	if t.Routed {
		text += ", also when it is routed"
	}
	if t.Answer == enforce.Drop {
		return text + ": drop"
	}
	return text + ": reject with " + t.Answer.String()
}

func (p plan) print(w io.Writer) {
	list := func(label string, items ...string) {
		for _, item := range items {
			fmt.Fprintf(w, "  %-9s %s\n", label, diag.Escape(item))
			label = ""
		}
	}
	fmt.Fprintln(w, diag.Escape(p.Dir))
	list("database", cmp.Or(p.Database, "none, so a restart forgets the bans"))
	list("socket", p.Socket)
	list("log", p.Log)
	list("differs", p.Differences...)
	for _, j := range p.Jails {
		fmt.Fprintf(w, "\njail %s\n", diag.Escape(j.Name))
		list("reads", j.Reads...)
		list("finds", j.Finds)
		list("bans", j.Bans)
		if list("blocks", j.Blocks...); len(j.Blocks) == 0 {
			list("blocks", "nothing by itself")
		}
		list("runs", j.Runs...)
		if len(j.Ignores) > 0 {
			list("ignores", strings.Join(j.Ignores, " "))
		}
		list("differs", j.Differences...)
	}
}
