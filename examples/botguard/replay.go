package main

import (
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"

	"github.com/nftward/nftward/botguard/accesslog"
	"github.com/nftward/nftward/botguard/ranges"
	"github.com/nftward/nftward/examples/internal/cli"
	"github.com/nftward/nftward/internal/diag"
	"github.com/nftward/nftward/internal/entry"
)

func replayCommand(g *globals) *cobra.Command {
	var flags configFlags
	var dns bool
	var format string
	cmd := &cobra.Command{
		Use:   "replay LOG",
		Short: "report what the guard would have done to an access log",
		Long: `Replay runs an access log through the guard on the log's own clock, and lists
the sources that it would have slowed or blocked, with the evidence. The log is
plain or gzip, and - is standard input. It may come from syslog or a container.
The usual formats are known; for any other, give --format.

It also shows the busiest networks and crawlers, suggests a SITE_RATE, and says
whom that rate, or the one that is set, would have held back.

It needs no root, changes nothing, and uses no network without --dns.`,
		Example: `  botguard replay /var/log/nginx/access.log
  botguard replay --dns --json access.log.2.gz
  botguard replay --format '%v %a %t "%r" %>s "%{User-Agent}i"' other.log`,
		Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			c, err := flags.load()
			if err != nil {
				return err
			}
			if format != "" {
				if c.logFormat, err = accesslog.ParseFormat(format); err != nil {
					return cli.Usagef("--format: %v", err)
				}
			}
			report, err := replay(cmd, c, args[0], dns)
			for _, note := range append(c.notes, report.Notes...) {
				cli.PrintError(cmd.ErrOrStderr(), "botguard", note)
			}
			if err != nil {
				return err
			}
			return show(cmd, g, report, printReport)
		},
	}
	flags.addTo(cmd)
	cmd.Flags().BoolVar(&dns, "dns", false, "verify suspects, and clients that claim to be crawlers, by reverse DNS")
	cmd.Flags().StringVar(&format, "format", "", "the log's `FORMAT`, as nginx's log_format or Apache's LogFormat")
	return cmd
}

func replay(cmd *cobra.Command, c *config, name string, dns bool) (report accesslog.Report, err error) {
	if err := c.loadBudgetFiles(); err != nil {
		return report, err
	}
	opts := accesslog.ReplayOptions{Guard: c.guard, Detector: c.detector, Format: c.logFormat, DNS: dns}
	if opts.Guard.Exempt, err = c.neverBan(nil); err != nil {
		return report, err
	}
	// The service's copies help if they can be read. Only root may, as a rule.
	opts.Ranges, _ = ranges.Load(rangesDir(), c.guard.Crawlers)
	if opts.Guard.CDNs, err = ranges.LoadCDNs(rangesDir(), c.proxies.cdns); err != nil {
		c.notes = append(c.notes, diag.Problem{Cause: "a CDN's proxies are taken for clients: " + err.Error(), Remedy: "run this as the service's user, once it has started"})
	}

	input, size := cmd.InOrStdin(), int64(0)
	if name == "-" {
		name = "standard input"
	} else {
		file, err := os.Open(name)
		if err != nil {
			return report, err
		}
		defer file.Close()
		if info, err := file.Stat(); err == nil {
			size = info.Size()
		}
		input = file
	}
	progress := cli.StartProgress(cmd.ErrOrStderr(), name, size)
	defer progress.Stop()
	return accesslog.Replay(cmd.Context(), name, progress.Reader(input), opts)
}

func printReport(w io.Writer, r accesslog.Report) {
	if r.Requests > 0 {
		fmt.Fprintf(w, "from\t%s\nto\t%s\n", stamp(r.First), stamp(r.Last))
	}
	fmt.Fprintf(w, "requests\t%d; refused %d; bad lines %d\n", r.Requests, r.Refused, r.BadLines)
	fmt.Fprintf(w, "sources\tpunished %d; verified crawlers %d\n", len(r.Punished), len(r.Verified))
	if r.Late > 0 {
		fmt.Fprintf(w, "not metered\t%d requests that are out of order\n", r.Late)
	}
	if r.Omitted > 0 {
		fmt.Fprintf(w, "not listed\t%d changes of further sources\n", r.Omitted)
	}
	for _, o := range append(r.Punished, r.Verified...) {
		fmt.Fprintf(w, "\n%s: %s from %s; refused %d; %s\n", entry.Format(o.Source), stateText(o.State, o.Crawler), stamp(o.Since), o.Refused, join(o.Reasons))
		for _, evidence := range o.Evidence {
			fmt.Fprintf(w, "  %s\n", diag.Escape(evidence))
		}
	}
	printTraffic(w, r.Traffic)
}

func printTraffic(w io.Writer, t accesslog.Traffic) {
	printLoads(w, "BUSIEST NETWORKS", t.Networks)
	printLoads(w, "BUSIEST CRAWLERS", t.Crawlers)
	if len(t.Networks) == 0 {
		return
	}
	fmt.Fprintf(w, "\npages a minute\tusually %.0f, at most %.0f, from unverified clients\n", t.Usual, t.Peak)
	fmt.Fprintf(w, "suggested\t%sSITE_RATE=%s %sSITE_BURST=%d\n", keyPrefix, t.Suggested.Rate, keyPrefix, t.Suggested.Burst)
	fmt.Fprintf(w, "held back\t%d requests at %s, if nobody had a pass\n", t.HeldBack, limitText(t.Tried))
	if t.Untried > 0 {
		fmt.Fprintf(w, "not tried\tthe last %d requests; set SITE_RATE to try them all\n", t.Untried)
	}
	printLoads(w, "HELD BACK MOST", t.Waiting)
}

func printLoads(w io.Writer, title string, loads []accesslog.Load) {
	if len(loads) > 0 {
		fmt.Fprintf(w, "\n%s\tREQUESTS\tPEAK/MINUTE\tHELD BACK\n", title)
	}
	for _, l := range loads {
		name := l.Crawler
		if l.AS != 0 {
			name = fmt.Sprint("AS", l.AS)
		} else if l.Network.IsValid() {
			name = l.Network.String()
		}
		fmt.Fprintf(w, "%s\t%d\t%d\t%d\n", name, l.Requests, l.Peak, l.HeldBack)
	}
}
