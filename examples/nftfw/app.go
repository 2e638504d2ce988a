//go:build linux

package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"sync"

	"github.com/spf13/cobra"

	"github.com/nftward/nftward/examples/internal/cli"
	"github.com/nftward/nftward/examples/internal/service"
	"github.com/nftward/nftward/firewall/nftfw"
	"github.com/nftward/nftward/internal/diag"
)

// An app is one invocation: its common flags, its settings and its output.
type app struct {
	program        string
	stdout, stderr io.Writer
	log            *logSink
	logger         *slog.Logger

	source               configSource
	quiet, verbose, json bool
	action               actionFlags
	service              bool // a service prints its log without a terminal too

	config *config

	display  sync.Mutex
	progress *cli.Progress
	doing    string

	notify string // the flag of run. It is no -o option, in which commas and "$" have a meaning.
}

func newApp() *app {
	a := &app{stdout: os.Stdout, source: configSource{roots: systemRoots()}}
	a.stderr = aboveProgress{a}
	a.log = &logSink{stderr: a.stderr}
	a.logger = slog.New(logHandler{sink: a.log})
	return a
}

func (a *app) addCommonFlags(root *cobra.Command) {
	flags := root.PersistentFlags()
	flags.StringVarP(&a.source.file, "config", "c", "", "read the settings from `FILE`, not from $NFTFW_CONFIG or /etc/nftfw/config.ini")
	flags.StringVarP(&a.source.file, "Config", "C", "", "the same as -c")
	flags.Lookup("Config").Hidden = true
	a.source.file = os.Getenv("NFTFW_CONFIG")
	flags.StringArrayVarP(&a.source.options, "option", "o", nil, "override settings: `KEY=VALUE[,...]`")
	flags.BoolVarP(&a.quiet, "quiet", "q", false, "print no messages but failures")
	flags.BoolVarP(&a.verbose, "verbose", "v", false, "say what is done, also without a terminal")
	flags.BoolVar(&a.json, "json", false, "print the result as JSON")
}

// readConfig reads the settings, and sets up the log by them.
func (a *app) readConfig() (*config, error) {
	c, err := a.source.read()
	if err != nil {
		return nil, err
	}
	c.NeverBanFile = cmp.Or(c.NeverBanFile, service.NeverBanFile())
	log, printLevel := c.log, slog.LevelWarn
	switch {
	case a.quiet:
		printLevel = never
	case a.verbose:
		log.print, log.level, printLevel = true, min(log.level, slog.LevelInfo), slog.LevelDebug
	case a.service:
		printLevel = slog.LevelDebug
	}
	if a.service && log.print && !a.quiet && os.Getenv("JOURNAL_STREAM") != "" {
		log.syslog = false // the journal would have each line twice
	}
	a.log.configure(log, printLevel)
	a.warn(c.notes)
	return c, nil
}

// A job is the work of a command that needs the firewall.
type job func(cmd *cobra.Command, fw *nftfw.Firewall, args []string) error

// withFirewall runs a job on the configured firewall, until it ends or is interrupted.
func (a *app) withFirewall(run job) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		ctx, _, stop := service.Signals(cmd.Context())
		defer stop()
		cmd.SetContext(ctx)
		return a.openFirewall(func(fw *nftfw.Firewall) error { return run(cmd, fw, args) })
	}
}

func (a *app) openFirewall(use func(*nftfw.Firewall) error) (err error) {
	if a.config, err = a.readConfig(); err != nil {
		return err
	}
	fw, err := nftfw.Open(a.config.Config, nftfw.Options{Logger: a.logger, Progress: a.showScan})
	if err == nil {
		err = use(fw)
		a.stopProgress()
		err = errors.Join(err, fw.Close())
	}
	if err != nil {
		a.log.failure(err)
	}
	return err
}

func (a *app) warn(problems diag.Problems) {
	for _, p := range problems {
		a.logger.Warn(p.Error())
	}
}

// report passes on what an action had to say.
func (a *app) report(r nftfw.Report) {
	a.stopProgress()
	a.warn(r.Problems)
	a.warn(r.Notes)
	if r.Queued {
		a.tell("Another nftfw is busy, and will do this next.")
	}
}

// printf prints a message that -q silences.
func (a *app) printf(format string, args ...any) {
	if !a.quiet && !a.json {
		fmt.Fprintf(a.stdout, format, args...)
	}
}

// tell prints a line that only someone who is watching wants: cron would mail it.
func (a *app) tell(format string, args ...any) {
	if a.verbose || a.config.log.print && cli.IsTerminal(a.stdout) {
		a.printf(format+"\n", args...)
	}
}

// result prints value if --json asks for it.
func result[T any](a *app, value T) error {
	if !a.json {
		return nil
	}
	return cli.JSON(a.stdout, value)
}

func (a *app) startProgress(label string) {
	a.display.Lock()
	defer a.display.Unlock()
	if !a.quiet {
		a.doing, a.progress = label, cli.StartProgress(os.Stderr, label, 0)
	}
}

// showScan hears how far a log has been read.
func (a *app) showScan(log string, done, total int64) {
	a.display.Lock()
	defer a.display.Unlock()
	a.progress.Step(log, total)
	a.progress.Add(done)
}

func (a *app) stopProgress() {
	a.display.Lock()
	defer a.display.Unlock()
	a.progress.Stop()
	a.progress = nil
}

// aboveProgress is standard error. It clears the progress display out of the way.
type aboveProgress struct{ a *app }

func (w aboveProgress) Write(p []byte) (int, error) {
	w.a.display.Lock()
	defer w.a.display.Unlock()
	if w.a.progress != nil {
		w.a.progress.Stop()
		w.a.progress = cli.StartProgress(os.Stderr, w.a.doing, 0)
	}
	return os.Stderr.Write(p)
}
