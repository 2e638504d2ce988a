// Package notify tells people of bans, lifts and problems, through a webhook or a program. Use it
// as the OnEvent of an admin.Server:
//
//	notifier, err := notify.New("problems https://ntfy.sh/my-topic", notify.Options{})
//	go notifier.Run(ctx)
//	server := admin.NewServer(ctx, service, admin.Options{OnEvent: notifier.Notify})
//
// Events are gathered into digests, so a flood costs a message a minute. A message that fails is
// tried again, with what has come since. Nothing here makes the caller of Notify wait.
package notify

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"os"
	"slices"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/nftward/nftward/internal/backoff"
	"github.com/nftward/nftward/internal/web"
	"github.com/nftward/nftward/ipdb/admin"
)

const (
	// gatherTime lets the events of one commit go in one message.
	gatherTime = time.Second
	// burst is how many messages may follow each other before Options.Interval applies.
	burst       = 5
	sendTimeout = 30 * time.Second
	lastTimeout = 3 * time.Second
	maxRetry    = 5 * time.Minute
)

// Options adjust a [Notifier].
type Options struct {
	// Host names the machine in messages. The default is its host name.
	Host string
	// Interval is the time between messages, once five have followed each other. The default is a minute.
	Interval time.Duration
	Client   *http.Client // nil is the default one
}

// A Notifier sends events to one target. It is safe for concurrent use.
type Notifier struct {
	target target
	opts   Options
	wakeup chan struct{}

	mu      sync.Mutex
	pending digest
	err     error
}

// New returns a notifier for a setting, which is a target, perhaps after the kinds of event that
// are wanted: some of "bans", "lifts" and "problems", with commas between them. The default is all.
//
//	https://example.com/hook       a POST of JSON
//	slack+https://…                the same for Slack, discord+ and ntfy+; their usual hosts need no prefix
//	/usr/local/bin/tell one two    a program and its arguments, without a shell; it reads the JSON
//
// No error repeats a URL, which is as good as a password.
func New(setting string, opts Options) (*Notifier, error) {
	target, err := parseTarget(setting)
	if err != nil {
		return nil, err
	}
	if opts.Host == "" {
		opts.Host, _ = os.Hostname() // only a label
	}
	opts.Interval = cmp.Or(max(opts.Interval, 0), time.Minute)
	return &Notifier{target: target, opts: opts, wakeup: make(chan struct{}, 1)}, nil
}

// String returns the setting in a form that may be shown: of a URL, only the host.
func (n *Notifier) String() string { return n.target.shown }

// Notify adds an event to the next message, if its kind is wanted. It never blocks.
func (n *Notifier) Notify(e admin.Event) {
	if !slices.Contains(n.target.kinds, e.Kind) || e.Problem != nil && e.Problem.Kind == admin.ProblemNotifications {
		return
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	n.pending.add(e)
	n.wake()
}

func (n *Notifier) wake() {
	select {
	case n.wakeup <- struct{}{}:
	default:
	}
}

// Run sends until ctx ends, then tries for up to 3 seconds to send what waits, and returns nil.
func (n *Notifier) Run(ctx context.Context) error {
	pace, retry := rate.NewLimiter(rate.Every(n.opts.Interval), burst), backoff.Delay{Min: time.Second, Max: maxRetry}
	// A message that is under way at the end has those seconds too, or it might arrive twice.
	sending, cancel := context.WithCancel(context.WithoutCancel(ctx))
	defer cancel()
	defer context.AfterFunc(ctx, func() { time.AfterFunc(lastTimeout, cancel) })()
	for ctx.Err() == nil {
		select {
		case <-ctx.Done():
		case <-n.wakeup:
			if !backoff.Sleep(ctx, max(gatherTime, pace.Reserve().Delay())) {
				break
			}
			if err := n.Flush(sending); err != nil {
				backoff.Sleep(ctx, max(retry.Fail(), web.RetryAfter(err, time.Now())))
			} else {
				retry.Reset()
			}
		}
	}
	_ = n.Flush(sending) // nobody is left to tell
	return nil
}

// Flush sends what waits, at once. After an error it goes on waiting, unless the target has refused its content.
func (n *Notifier) Flush(ctx context.Context) error {
	n.mu.Lock()
	d := n.pending
	n.pending = digest{}
	select {
	case <-n.wakeup: // for events that this message has
	default:
	}
	n.mu.Unlock()
	if len(d.counts) == 0 {
		return nil
	}
	err := n.target.send(ctx, d.message(n.opts.Host), n.opts.Client)
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.err = err; err != nil && !isRefusal(err) {
		d.merge(&n.pending)
		n.pending = d
		n.wake()
	}
	return err
}

// isRefusal reports whether the same message would fail again, and so hold up all later ones.
func isRefusal(err error) bool {
	status, ok := errors.AsType[*web.StatusError](err)
	return ok && slices.Contains([]int{http.StatusBadRequest, http.StatusRequestEntityTooLarge, http.StatusUnprocessableEntity}, status.Code)
}

// Err returns an [admin.Problem] if the last message failed, for the Add of an admin.Status.
func (n *Notifier) Err() error {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.err == nil {
		return nil
	}
	return admin.Problem{
		Kind: admin.ProblemNotifications, Cause: "notifications do not reach " + n.target.shown, Evidence: n.err.Error(),
		Remedy: "check the setting, and that this host can reach the target",
	}
}
