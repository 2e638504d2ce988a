//go:build linux

package main

import (
	"bufio"
	"bytes"
	"cmp"
	"compress/gzip"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/nftward/nftward/examples/internal/cli"
	"github.com/nftward/nftward/internal/diag"
	"github.com/nftward/nftward/internal/intake"
	"github.com/nftward/nftward/internal/offences"
	"github.com/nftward/nftward/internal/textfile"
	"github.com/nftward/nftward/patterns"
	"github.com/nftward/nftward/patterns/stock"
)

func (a *app) matchCommand() *cobra.Command {
	m := matchRun{app: a}
	cmd := &cobra.Command{
		Use:   "match PATTERNFILE [LOG...]",
		Short: "Try a pattern file on logs",
		Long: `Print each address that the patterns find, a tab and its count, most matches
first. It needs no root and no configuration, and changes nothing.

PATTERNFILE may be the name of a shipped one, such as openssh. A LOG may be
gzipped, and - is standard input. With no LOG it reads what is piped in, or
else the log that the pattern file names.

If nothing matches, it says on standard error why that may be.

With -v, each matching line is first shown after the expression that took it.`,
		Example: `  nftfw match /etc/nftfw/patterns.d/openssh.patterns /var/log/auth.log*
  journalctl -u ssh | nftfw match openssh
  nftfw match -v -e 'Invalid user \S+ from __IP__' /var/log/auth.log`,
		RunE: func(cmd *cobra.Command, args []string) error { return m.run(cmd.Context(), args) },
	}
	cmd.Flags().StringArrayVarP(&m.exprs, "regexp", "e", nil, "match `EXPR` in place of a pattern file; may be repeated")
	cmd.Flags().BoolVar(&m.totalOnly, "count", false, "print only the number of matches")
	return cmd
}

// A matchRun is one "nftfw match".
type matchRun struct {
	*app
	exprs     []string
	totalOnly bool

	file    *patterns.File
	matcher *patterns.Matcher
	silent  []error // why nothing may have matched in each log
	out     *bufio.Writer
	tally   tally
	total   int
	lines   []matchedLine // for -v with --json
	failed  bool
}

type matchedLine struct {
	Address string `json:"addr"`
	Count   int    `json:"count"`
	File    string `json:"file"`
	Line    int    `json:"line"`
	Expr    string `json:"expr"`
	Text    string `json:"text"`
}

type matchResult struct {
	Total     int            `json:"total"`
	Addresses []addressCount `json:"addresses,omitzero"`
	Lines     []matchedLine  `json:"lines,omitempty"`
}

// complain reports a failure that the scan outlives.
func (m *matchRun) complain(err error) {
	m.failed = true
	cli.PrintError(m.stderr, m.program, err)
}

func (m *matchRun) warn(err error) {
	cli.PrintError(m.stderr, m.program, fmt.Errorf("warning: %w", err))
}

// maxExplained is the number of logs about which a run without matches says why.
const maxExplained = 3

func (m *matchRun) run(ctx context.Context, args []string) error {
	file, logs, err := m.compile(args)
	if err != nil {
		return err
	}
	m.file = cmp.Or(file, new(patterns.File))
	stdin := bufio.NewReader(os.Stdin)
	if len(logs) == 0 {
		if logs, err = defaultLogs(file, stdin); err != nil {
			return err
		}
	}
	m.out = bufio.NewWriterSize(m.stdout, 64<<10)
	if !m.verbose { // its lines would run into the display
		m.startProgress("matching")
	}
	for _, name := range logs {
		if err := m.scanFile(ctx, name, stdin); err != nil {
			m.complain(err)
		}
	}
	m.stopProgress()
	if n := m.matcher.Stats().Timeouts; n > 0 {
		m.complain(fmt.Errorf("an expression ran out of time on %s; simplify its look-around or back-references", cli.Plural(int(n), "line")))
	}
	if n := m.matcher.Stats().Unreadable; n > 0 {
		m.warn(fmt.Errorf("skipped %s of a container that had a damaged wrapper, or came to over 256 KiB", cli.Plural(int(n), "line")))
	}
	if m.total == 0 {
		for _, why := range m.silent[:min(len(m.silent), maxExplained)] {
			m.warn(why)
		}
	}
	if err := errors.Join(m.print(), m.out.Flush()); err != nil || !m.failed {
		return err
	}
	return cli.Exit(cli.ExitFailed, nil)
}

// compile takes the patterns from -e or from the first argument.
func (m *matchRun) compile(args []string) (file *patterns.File, logs []string, err error) {
	if len(m.exprs) > 0 {
		m.matcher, err = patterns.Compile(m.exprs...)
		return nil, args, err
	}
	if len(args) == 0 {
		return nil, nil, cli.Usagef("name a pattern file, or give an expression with -e")
	}
	file, err = readPatternFile(args[0])
	if file == nil || len(file.Exprs) == 0 {
		return nil, nil, cmp.Or(err, fmt.Errorf("%s has no expression; add a line with __IP__ in it", args[0]))
	} else if err != nil {
		m.complain(err)
	}
	for _, note := range file.Notes {
		m.warn(note)
	}
	m.matcher, err = patterns.New([]*patterns.File{file}, patterns.Options{})
	return file, args[1:], err
}

func readPatternFile(path string) (*patterns.File, error) {
	f, err := os.Open(path)
	if errors.Is(err, fs.ErrNotExist) && slices.Contains(stock.Names(), path) {
		return stock.Load(path)
	} else if err != nil {
		return nil, err
	}
	defer f.Close()
	return patterns.Read(path, f)
}

func defaultLogs(file *patterns.File, stdin *bufio.Reader) ([]string, error) {
	if file == nil {
		return []string{"-"}, nil
	}
	if info, err := os.Stdin.Stat(); err == nil && info.Mode()&(fs.ModeCharDevice|fs.ModeSocket) == 0 {
		if _, err := stdin.Peek(1); err == nil || file.Glob == "" {
			return []string{"-"}, nil
		}
	}
	if logs := intake.Logs(offences.Place(file)); len(logs) > 0 {
		return logs, nil
	}
	cause := file.Path + " names no log"
	if file.Glob != "" {
		cause = "there is no " + strings.Join(file.Globs(), " or ")
	}
	if len(file.Journal) > 0 {
		return nil, fmt.Errorf("%s; name a log, or pipe in: journalctl %s", cause, file.Journal)
	}
	return nil, fmt.Errorf("%s; name one, or pipe it in", cause)
}

func (m *matchRun) scanFile(ctx context.Context, name string, stdin *bufio.Reader) error {
	in, label, size := stdin, "standard input", int64(0)
	if name != "-" {
		f, err := os.Open(name)
		if err != nil {
			return err
		}
		defer f.Close()
		if info, err := f.Stat(); err == nil {
			size = info.Size()
		}
		in, label = bufio.NewReader(f), name // large reads bypass its buffer
	}
	m.progress.Step(label, size)
	_, _ = in.Peek(4)
	head, _ := in.Peek(in.Buffered()) // a pipe may have no more for a long time
	r, err := unpack(head, m.progress.Reader(in))
	var start logStart
	if err == nil {
		err = m.scan(ctx, io.TeeReader(r, &start))
	}
	if err == nil && m.total == 0 {
		m.silent = append(m.silent, fmt.Errorf("nothing matched in %s: %s", diag.Escape(label), m.file.Explain(start)))
	}
	if _, named := errors.AsType[*fs.PathError](err); err != nil && !named {
		return fmt.Errorf("%s: %w", label, err)
	}
	return err
}

// A logStart keeps the first part of what is written to it.
type logStart []byte

func (s *logStart) Write(p []byte) (int, error) {
	const size = 256 << 10
	*s = append(*s, p[:min(len(p), size-len(*s))]...)
	return len(p), nil
}

func unpack(head []byte, r io.Reader) (io.Reader, error) {
	for magic, program := range map[string]string{"\xfd7zX": "xzcat", "\x28\xb5\x2f\xfd": "zstdcat", "BZh": "bzcat"} {
		if bytes.HasPrefix(head, []byte(magic)) {
			return nil, fmt.Errorf("it is compressed; pipe it in through %s", program)
		}
	}
	if bytes.HasPrefix(head, []byte("\x1f\x8b")) {
		return gzip.NewReader(r)
	} else if bytes.Contains(head, []byte("\r")) && !bytes.Contains(head, []byte("\n")) {
		return nil, errors.New(`its lines end in CR alone; pipe it in through tr '\r' '\n'`)
	}
	return textfile.Decode(r), nil
}

func (m *matchRun) scan(ctx context.Context, r io.Reader) error {
	var once stock.Once
	isShipped := slices.Contains(stock.Names(), m.file.Name)
	for match, err := range m.matcher.ScanReader(ctx, r) {
		if errors.Is(err, patterns.ErrLongLine) {
			m.complain(err)
			continue
		} else if err != nil {
			return err
		}
		if isShipped && !once.Counts(match) { // asking reads the line again
			match.Count = 0
		}
		if m.verbose {
			m.show(match)
		}
		if m.total += match.Count; !m.totalOnly && match.Count > 0 {
			m.tally.add(match.Addr, match.Count)
		}
	}
	return nil
}

func (m *matchRun) show(match patterns.Match) {
	l := matchedLine{match.Addr.String(), match.Count, cmp.Or(match.File.Path, "-e"), match.Expr.Line, match.Expr.Text, string(match.Line)}
	if m.json {
		m.lines = append(m.lines, l)
		return
	}
	fmt.Fprintf(m.out, "%s:%d: %s\n    %s +%d: %s\n", diag.Escape(l.File), l.Line, diag.Escape(l.Expr), l.Address, l.Count, diag.Escape(l.Text))
}

func (m *matchRun) print() error {
	switch {
	case m.json && m.totalOnly:
		return cli.JSON(m.out, matchResult{m.total, nil, m.lines})
	case m.json:
		return cli.JSON(m.out, matchResult{m.total, m.tally.sorted(), m.lines})
	case m.totalOnly:
		fmt.Fprintln(m.out, m.total)
	default:
		m.tally.write(m.out)
	}
	return nil
}
