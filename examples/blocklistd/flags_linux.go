package main

import (
	"errors"
	"fmt"
	"io"
	"os/exec"
	"strings"

	"github.com/spf13/cobra"

	"github.com/nftward/nftward/examples/internal/adminapi"
	"github.com/nftward/nftward/examples/internal/cli"
	"github.com/nftward/nftward/examples/internal/service"
	"github.com/nftward/nftward/examples/internal/share"
)

const defaultTable = "blocklistd"

type options struct {
	rules                   ruleSource
	database                string
	sockets                 []string
	socketsFile             string
	program                 string
	expirySeconds           uint32
	flush, restore          bool
	debug, verbose, check   bool
	table                   string
	maxBans, authFailWeight int
	banPrivate              bool
	metrics, fleet, notify  string
}

func daemonCommand(s spelling) *cobra.Command {
	opts := options{rules: ruleSource{spelling: s}}
	cmd := &cobra.Command{
		Use:   s.daemon(),
		Short: "Ban the clients that other daemons report",
		Long: `Takes reports of failed logins from a local socket, counts them by the rules in
its configuration, and bans offenders from the port that they tried.

It stays in the foreground and logs to standard error. SIGHUP reads the
configuration again. Bans stay in force when it stops. To see or lift them, run
it under the name ` + s.ctl() + `.`,
		Example: strings.ReplaceAll(`  NAME -n                          check the configuration
  NAME                             ban in the nftables table "inet blocklistd"
  NAME -C /usr/libexec/my-helper   ban through a control program`, "NAME", s.daemon()),
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if err := opts.validate(); err != nil {
				return err
			}
			if opts.check {
				return check(cmd.OutOrStdout(), cmd.ErrOrStderr(), &opts)
			}
			return runDaemon(cmd.Context(), cmd.ErrOrStderr(), &opts)
		},
	}
	f := cmd.Flags()
	opts.rules.addFlags(f)
	addDatabaseFlag(f, &opts.database)
	f.StringArrayVarP(&opts.sockets, "socket", "s", nil, "listen at this `path`; may be repeated (default /var/run/blocklistd.sock and blacklistd.sock)")
	f.StringVarP(&opts.socketsFile, "socket-file", "P", "", "listen at each path in this `file`")
	f.StringVarP(&opts.program, "control", "C", "", "ban through this `program`, and not in nftables")
	f.Uint32VarP(&opts.expirySeconds, "expiry-interval", "t", 1, "`seconds` between looks for a control program's ended bans")
	f.BoolVarP(&opts.flush, "flush", "f", false, "start with no counts and no bans; with -r, keep them")
	f.BoolVarP(&opts.restore, "restore", "r", false, "flush a control program's rules, and add the stored bans again")
	f.BoolVarP(&opts.debug, "debug", "d", false, "log every report and every call of the control program")
	f.BoolVarP(&opts.verbose, "verbose", "v", false, "the same as -d")
	f.BoolVarP(&opts.check, "check", "n", false, "check the configuration, and change nothing")
	f.StringVar(&opts.table, "table", defaultTable, "the `name` of the nftables table")
	f.IntVar(&opts.maxBans, "max-bans", 4_000_000, "the most bans in that table; further ones wait")
	f.IntVar(&opts.authFailWeight, "auth-fail-weight", 1, "how many failures a failed authentication counts as")
	f.BoolVar(&opts.banPrivate, "ban-private", false, "also ban private and carrier-NAT addresses")
	f.StringVar(&opts.metrics, "metrics", "", "serve Prometheus metrics on this `[address:]port`")
	f.StringVar(&opts.fleet, "fleet", "", share.Help)
	f.StringVar(&opts.notify, "notify", "", adminapi.NotifyHelp)
	return cmd
}

func (o *options) validate() error {
	switch {
	case o.maxBans < 1 || o.authFailWeight < 1:
		return cli.Usagef("--max-bans and --auth-fail-weight must be at least 1")
	case o.flush && !o.restore && o.fleet != "":
		return cli.Usagef("-f would lift the bans of the whole fleet; if that is meant, run: %s unban 0.0.0.0/0 ::/0", o.rules.spelling.ctl())
	}
	if err := share.Check(o.fleet); err != nil {
		return cli.Usagef("%v", err)
	}
	return nil
}

// check reads all that the daemon would, but opens no socket or database.
func check(stdout, stderr io.Writer, opts *options) error {
	config, err := opts.rules.load()
	if config != nil && len(config.Notes()) > 0 {
		cli.PrintError(stderr, opts.rules.spelling.daemon()+": note", config.Notes())
	}
	_, socketsErr := socketPaths(opts.sockets, opts.socketsFile)
	_, exemptErr := service.NeverBan(opts.banPrivate, nil)
	if opts.program != "" {
		_, programErr := exec.LookPath(opts.program)
		err = errors.Join(err, programErr)
	}
	if err = errors.Join(err, socketsErr, exemptErr, refuseBerkeley(opts.database), adminapi.CheckNotify(opts.notify)); err != nil {
		return err
	}
	local, remote := config.Len()
	_, err = fmt.Fprintf(stdout, "ok: %d local and %d remote rules\n", local, remote)
	return err
}
