package main

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/nftward/nftward/examples/internal/cli"
	"github.com/nftward/nftward/internal/diag"
	"github.com/nftward/nftward/internal/f2bconf"
	"github.com/nftward/nftward/internal/textfile"
	"github.com/nftward/nftward/ipdb/jail/jailconf"
	"github.com/nftward/nftward/patterns"
	"github.com/nftward/nftward/patterns/envelope"
	"github.com/nftward/nftward/patterns/fail2ban"
	"github.com/nftward/nftward/patterns/logtail"
	"github.com/nftward/nftward/patterns/stock"
)

// A trial is one run of the regex command.
type trial struct {
	dir                                          *configDir
	datePattern, zone, useDNS, journalMatch, out string
	maxLines, verbose                            int
	raw, version                                 bool
	lists                                        lineLists

	w       *bufio.Writer
	journal *logtail.Journal // nil for a file or text
}

func regexCommand(dir *configDir) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "regex [flags] LOG REGEX [IGNOREREGEX]",
		Short: "try a filter on a log, as fail2ban-regex does",
		Long: `Try a filter on a log, with fail2ban-regex's arguments and output. It needs no root.

LOG is a file, - for standard input, systemd-journal, or else the text of a line.
REGEX is a filter's name, perhaps with arguments, or its file, or a shipped pattern's name,
or else a failregex. IGNOREREGEX is a filter's file, or an ignoreregex.`,
		Example: `  nftjail regex /var/log/auth.log 'sshd[mode=aggressive]'
  nftjail regex --usedns no -o ip /var/log/mail.log postfix | sort | uniq -c
  nftjail regex 'login failed from 192.0.2.7' 'failed from <HOST>$'`,
	}
	t, flags := &trial{dir: dir}, cmd.Flags()
	flags.StringVarP(&t.datePattern, "datepattern", "d", "", "the `PATTERN` of the dates")
	flags.StringVar(&t.zone, "timezone", "", "the `ZONE` of dates that name none")
	flags.StringVar(&t.useDNS, "usedns", "warn", "`yes` or warn looks names up, no takes only addresses, and raw prints names")
	flags.BoolVarP(&t.raw, "raw", "r", false, "look no name up")
	flags.IntVarP(&t.maxLines, "maxlines", "L", 0, "let an expression see so many `LINES` at once")
	flags.StringVarP(&t.journalMatch, "journalmatch", "m", "", "the `MATCHES` for systemd-journal")
	flags.StringVarP(&t.out, "out", "o", "", "print only a `TOKEN` for each failure: ip, id, msg, row, a capture such as user, or text with <tags>")
	flags.CountVarP(&t.verbose, "verbose", "v", "also print each failure, and the expressions that never matched")
	flags.BoolVarP(&t.version, "short-version", "V", false, "print the version of fail2ban that this stands in for")
	flags.BoolVar(&t.lists.matched.all, "print-all-matched", false, "print the lines that matched")
	flags.BoolVar(&t.lists.missed.all, "print-all-missed", false, "print the missed lines, however many")
	flags.BoolVar(&t.lists.ignored.all, "print-all-ignored", false, "print the ignored lines, however many")
	flags.BoolVar(&t.lists.missed.none, "print-no-missed", false, "print no missed lines")
	flags.BoolVar(&t.lists.ignored.none, "print-no-ignored", false, "print no ignored lines")
	addIdleFlags(cmd, t)
	cmd.SetFlagErrorFunc(failWith255)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		t.w = bufio.NewWriterSize(cmd.OutOrStdout(), 64<<10)
		if err := errors.Join(t.run(cmd, args), t.w.Flush()); err != nil {
			return cli.Exit(exitFailed, err)
		}
		return nil
	}
	return cmd
}

// addIdleFlags adds fail2ban-regex's other spellings, and those of its flags that change nothing here.
func addIdleFlags(cmd *cobra.Command, t *trial) {
	flags := cmd.Flags()
	flags.StringVar(&t.zone, "TZ", "", "")
	flags.IntVar(&t.verbose, "verbosity", 0, "")
	flags.StringP("encoding", "e", "", "")
	flags.StringP("log-level", "l", "", "")
	for name, short := range map[string]string{"verbose-date": "", "VD": "", "debuggex": "D", "no-check-all": "", "log-traceback": "t", "full-traceback": ""} {
		flags.BoolP(name, short, false, "")
	}
	for name := range strings.FieldsSeq("TZ verbosity encoding log-level verbose-date VD debuggex no-check-all log-traceback full-traceback") {
		_ = flags.MarkHidden(name)
	}
}

// say prints a line of the report's head.
func (t *trial) say(what, value string) {
	if t.out == "" {
		fmt.Fprintf(t.w, "Use %16s : %s\n", what, diag.Escape(value))
	}
}

func (t *trial) run(cmd *cobra.Command, args []string) error {
	if t.version {
		_, err := fmt.Fprintln(t.w, compatibleVersion)
		return err
	}
	if len(args) < 2 || len(args) > 3 {
		return errors.New("give LOG and REGEX, and perhaps IGNOREREGEX; --help says more")
	}
	if t.out == "" {
		fmt.Fprint(t.w, "\nRunning tests\n=============\n\n")
	}
	if calls, err := f2bconf.Calls(f2bconf.Value{Text: args[0]}); err == nil && len(calls) == 1 && calls[0].Name == "systemd-journal" {
		t.journal = &logtail.Journal{Directory: calls[0].Args["journalpath"].Text, Senders: logtail.SendersAll, FromStart: true}
	}
	filter, shipped, err := t.findFilter(args[1])
	if err != nil {
		return err
	}
	var scan func(context.Context, []byte)
	output := newOutput(t)
	if shipped != nil {
		scan, err = t.patternScan(shipped, output)
	} else {
		scan, err = t.filterScan(filter, args[2:], output, cmd.ErrOrStderr())
	}
	if err == nil {
		err = t.readLog(cmd.Context(), args[0], scan)
	}
	if err == nil && t.out == "" {
		output.printReport()
	}
	return err
}

var filterName = regexp.MustCompile(`^[^\s<>\\]+$`)

// findFilter returns a filter, or else shipped patterns.
func (t *trial) findFilter(arg string) (*fail2ban.Filter, []*patterns.File, error) {
	name, args, hasArgs := strings.Cut(arg, "[")
	exists := func(name string) bool {
		if !filterName.MatchString(name) {
			return false
		}
		_, err := fail2ban.Load(t.dir.path(), name)
		return !errors.Is(err, fs.ErrNotExist)
	}
	path, _ := filepath.Abs(name)
	switch {
	case exists(name):
	case strings.ContainsAny(name, "./") && exists(path):
		name = path
	case strings.Contains(arg, "<"):
		t.say("failregex line", arg)
		return &fail2ban.Filter{Fail: []fail2ban.Expr{{Text: arg}}}, nil, nil
	default:
		if calls, _ := f2bconf.Calls(f2bconf.Value{Text: arg}); len(calls) == 1 {
			if files := jailconf.Shipped(name, calls[0].Args["mode"].Text); files != nil {
				t.say("shipped pattern", files[0].Name)
				return nil, files, nil
			}
		}
		return nil, nil, fmt.Errorf("%s is no filter in %s, and as an expression it lacks <HOST>", diag.Quote(arg), t.dir.path())
	}
	t.say("failregex filter file", arg+", basedir: "+t.dir.path())
	if hasArgs {
		name += "[" + args
	}
	if t.journal != nil && !strings.Contains(args, "logtype") {
		name += "[logtype=journal]"
	}
	filter, err := fail2ban.Load(t.dir.path(), name)
	return filter, nil, err
}

// adjust applies the flags and the IGNOREREGEX to a filter.
func (t *trial) adjust(filter *fail2ban.Filter, ignore []string) (err error) {
	if t.datePattern != "" {
		filter.Dates = nil
		for line := range strings.Lines(t.datePattern) {
			filter.Dates = append(filter.Dates, fail2ban.Expr{Text: strings.TrimSpace(line)})
		}
	}
	filter.MaxLines = cmp.Or(t.maxLines, filter.MaxLines)
	switch strings.ToLower(t.useDNS) {
	case "no":
		filter.Hosts = fail2ban.HostsAddresses
	case "raw":
		filter.Hosts = fail2ban.HostsRaw
	case "yes", "warn":
	default:
		return errors.New("--usedns takes yes, warn, no or raw")
	}
	for _, arg := range ignore {
		if path, _ := filepath.Abs(arg); isFile(arg) {
			other, err := fail2ban.Load(t.dir.path(), path)
			if err != nil {
				return err
			}
			filter.Ignore = other.Ignore
		} else {
			t.say("ignoreregex line", arg)
			filter.Ignore = append(filter.Ignore, fail2ban.Expr{Text: arg})
		}
	}
	filter.Zone, err = f2bconf.Value{Key: "--timezone", Text: t.zone}.Zone()
	return err
}

func isFile(path string) bool {
	info, err := os.Stat(path)
	return err == nil && !info.IsDir()
}

func (t *trial) filterScan(filter *fail2ban.Filter, ignore []string, o *output, warnings io.Writer) (func(context.Context, []byte), error) {
	if err := t.adjust(filter, ignore); err != nil {
		return nil, err
	}
	for _, e := range slices.Concat(filter.Fail, filter.Ignore, []fail2ban.Expr{filter.Prefix}) {
		if err := (f2bconf.Value{Text: e.Text, File: e.File, Line: e.Line}).CheckExpr(); err != nil {
			fmt.Fprintln(warnings, err)
		}
	}
	opts := fail2ban.Options{Journal: t.journal != nil, OnTimeout: func(e fail2ban.Expr, line []byte) {
		fmt.Fprintf(warnings, "the expression %s gave up on the line %s\n", diag.Quote(e.Text), diag.Quote(line))
	}}
	if t.out == "" {
		opts.OnLine = t.lists.add
	}
	d, err := fail2ban.NewDetector(filter, opts)
	if err != nil {
		return nil, err
	}
	if t.journal != nil {
		t.journal.Matches = filter.JournalMatches
	}
	o.filter, o.stats = filter, d.Stats
	return func(ctx context.Context, lines []byte) {
		for f := range d.Scan(ctx, lines) {
			o.failure(ctx, f)
		}
	}, nil
}

func (t *trial) patternScan(files []*patterns.File, o *output) (func(context.Context, []byte), error) {
	matcher, err := patterns.New(files, patterns.Options{})
	if t.journal != nil {
		t.journal.Matches = files[0].Journal.Args()
	}
	var log envelope.Log
	var once stock.Once
	return func(ctx context.Context, lines []byte) {
		for line := range bytes.Lines(lines) {
			outcome := fail2ban.Missed
			for m := range matcher.ScanLog(ctx, &log, line) {
				if outcome = fail2ban.Ignored; once.Counts(m) {
					outcome = fail2ban.Matched
					o.match(m)
				}
			}
			t.lists.add(bytes.TrimRight(line, "\r\n"), outcome)
		}
	}, err
}

// readLog gives scan the log, in whole lines.
func (t *trial) readLog(ctx context.Context, arg string, scan func(context.Context, []byte)) (err error) {
	var r io.Reader
	switch _, statErr := os.Stat(arg); {
	case t.journal != nil:
		if t.journalMatch != "" {
			if t.journal.Matches, err = f2bconf.JournalMatches(f2bconf.Value{Key: "--journalmatch", Text: t.journalMatch}); err != nil {
				return err
			}
		}
		t.say("journal match", strings.Join(t.journal.Matches, " "))
		return t.journal.Read(ctx, nil, func(c logtail.Chunk) error {
			scan(ctx, c.Lines)
			return nil
		})
	case arg == "-":
		r = os.Stdin
	case statErr == nil || strings.HasPrefix(arg, "/") && !strings.Contains(arg, " "):
		f, err := os.Open(arg)
		if err != nil {
			return err
		}
		defer f.Close()
		t.say("log file", arg)
		r = f
	default:
		t.say("single line", arg)
		r = strings.NewReader(arg)
	}
	return scanAll(textfile.Decode(r), func(lines []byte) { scan(ctx, lines) })
}

func scanAll(r io.Reader, scan func(lines []byte)) error {
	runs := bufio.NewScanner(r)
	runs.Buffer(make([]byte, 128<<10), logtail.MaxLine)
	runs.Split(func(data []byte, atEOF bool) (int, []byte, error) {
		end := bytes.LastIndexByte(data, '\n') + 1
		if atEOF {
			end = len(data)
		}
		if end == 0 {
			return 0, nil, nil
		}
		return end, data[:end], nil
	})
	for runs.Scan() {
		scan(runs.Bytes())
	}
	if errors.Is(runs.Err(), bufio.ErrTooLong) {
		return errors.New("a line is longer than 16 MiB; check that this is a log")
	}
	return runs.Err()
}
