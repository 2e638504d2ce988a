package jail

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/nftward/nftward/internal/backoff"
)

// A part is something of a jail's that can fail.
type part struct{ jail, name string }

const (
	actionPart  = "action " // and its name
	queuePart   = "actions"
	readingPart = "reading"
)

// Err returns all that keeps the jails from protecting as they should, or nil.
func (g *Group) Err() error { return g.engine.Stats().Err }

func (g *Group) setHealth(jail, name string, err error) {
	g.healthMu.Lock()
	defer g.healthMu.Unlock()
	p := part{jail, name}
	switch {
	case err == nil && !g.failing[p]:
		return
	case err == nil:
		delete(g.failing, p)
	case jail != "":
		err = fmt.Errorf("jail %s: %s: %w", jail, name, err)
		fallthrough
	default:
		g.failing[p] = true
	}
	g.engine.SetHealth(strings.TrimSpace(jail+" "+name), err)
}

func (g *Group) clearHealth(which func(part) bool) {
	g.healthMu.Lock()
	var parts []part
	for p := range g.failing {
		if which(p) {
			parts = append(parts, p)
		}
	}
	g.healthMu.Unlock()
	for _, p := range parts {
		g.setHealth(p.jail, p.name, nil)
	}
}

func (g *Group) keepChecking(ctx context.Context) error {
	for backoff.Sleep(ctx, 2*time.Second) {
		if g.reloading.TryLock() {
			g.checkJails(ctx, g.policy.jails.Load())
			g.reloading.Unlock()
		}
	}
	return nil
}

// checkJails looks up the exempt names, and reports the jails that have no log.
func (g *Group) checkJails(ctx context.Context, jails *lineup) {
	for _, j := range jails.all {
		changed, err := j.exemptions.refresh(ctx, &g.names)
		if ctx.Err() != nil {
			return
		}
		if g.setHealth(j.Name, "exemptions", err); changed {
			g.announcer.wake()
		}
		g.setHealth(j.Name, "log", j.checkLog(ctx))
	}
}

func (j *running) checkLog(ctx context.Context) error {
	if j.input == nil {
		return nil
	}
	return j.presence.Check(ctx, "there is none: ", j.input.Source, j.input.Fallback)
}
