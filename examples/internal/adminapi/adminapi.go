// Package adminapi gives an example daemon its admin socket, its history, and the one setting
// that turns notifications on.
package adminapi

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"sync"

	"github.com/nftward/nftward/examples/internal/cli"
	"github.com/nftward/nftward/examples/internal/metrics"
	"github.com/nftward/nftward/examples/internal/service"
	"github.com/nftward/nftward/ipdb/admin"
	"github.com/nftward/nftward/ipdb/admin/collector"
	"github.com/nftward/nftward/ipdb/notify"
)

// NotifyHelp describes the setting, as a flag's usage.
const NotifyHelp = "send bans, lifts and problems to this `TARGET`: a webhook's URL, or a program (default $NFTWARD_NOTIFY)"

// Options configure [Prepare].
type Options struct {
	Name       string // also that of its folder in /run
	HistoryDir string // may be empty
	Notify     string // the setting
	Amend      func(context.Context, *admin.Status)
	Metrics    *metrics.Endpoint // may be nil
	Logger     *slog.Logger
}

// Prepare adds the worker, and returns the function that gives it the service. Call that once, before
// the daemon says that it is ready. Nothing here fails: a daemon must ban without its API too.
func Prepare(w *service.Workers, opts Options) (start func(admin.Service)) {
	notifier, settingErr := openNotifier(cmp.Or(opts.Notify, os.Getenv("NFTWARD_NOTIFY")))
	server := admin.Options{
		Name: opts.Name, Version: cli.Version(), HistoryDir: opts.HistoryDir, Logger: opts.Logger,
		Socket: filepath.Join(service.RuntimeDir("/run/"+opts.Name), admin.SocketName),
		Amend: func(ctx context.Context, status *admin.Status) {
			opts.Amend(ctx, status)
			if settingErr != nil {
				status.Add(admin.Problem{Kind: admin.ProblemNotifications, Cause: settingErr.Error(), Remedy: "correct it, and restart"})
			} else if notifier != nil {
				status.Add(notifier.Err())
			}
		},
	}
	if notifier != nil {
		server.OnEvent = notifier.Notify
	}
	life, end := context.WithCancel(context.Background())
	started := make(chan *admin.Server, 1)
	w.Defer(end)
	w.GoLast(func(ctx context.Context) error {
		select {
		case s := <-started:
			return run(ctx, s, notifier)
		case <-ctx.Done():
			return nil
		}
	})
	return func(s admin.Service) {
		serving := admin.NewServer(life, s, server)
		opts.Metrics.Register(collector.New(serving, opts.Name))
		started <- serving
	}
}

// run stops the notifier after the server, so that it sends the last events.
func run(ctx context.Context, server *admin.Server, notifier *notify.Notifier) error {
	var notifying sync.WaitGroup
	defer notifying.Wait()
	if notifier != nil {
		last, stop := context.WithCancel(context.WithoutCancel(ctx))
		defer stop()
		notifying.Go(func() { _ = notifier.Run(last) }) // it keeps its failures in Err
	}
	return server.Run(ctx)
}

func openNotifier(setting string) (*notify.Notifier, error) {
	if strings.TrimSpace(setting) == "" {
		return nil, nil
	}
	notifier, err := notify.New(setting, notify.Options{})
	if err != nil {
		return nil, fmt.Errorf("the setting for notifications: %w", err)
	}
	return notifier, nil
}

// CheckNotify returns the mistake in a setting, which may be empty. It is for commands that only
// check: a daemon starts all the same.
func CheckNotify(setting string) error {
	_, err := openNotifier(setting)
	return err
}

// RedactNotify returns a setting in a form that may be shown.
func RedactNotify(setting string) string {
	if notifier, _ := openNotifier(setting); notifier != nil {
		return notifier.String()
	}
	return ""
}
