package main

import (
	"context"
	"reflect"
	"time"

	"github.com/nftward/nftward/internal/backoff"
)

// reloadable are the keys that take effect on SIGHUP.
var reloadable = map[string]bool{"ALLOWED_CRAWLERS_FILE": true, "DENIED_CRAWLERS_FILE": true, "LOG_LEVEL": true, "LOG_DECISIONS": true}

// settleTime is how long changed crawler files must stay as they are to be believed.
const settleTime = time.Second

func (d *daemon) reload(ctx context.Context) error {
	d.closeFiles()
	c, err := d.load()
	// A file that is half written would release crawlers and lift bans.
	for last := d.crawlers; err == nil && !reflect.DeepEqual(c.guard.Crawlers, last); c, err = d.load() {
		d.log.Info("the crawler files have changed; reading them again in a second")
		if !backoff.Sleep(ctx, settleTime) {
			return nil
		}
		last = c.guard.Crawlers
	}
	if err == nil {
		err = d.guard.SetCrawlers(c.guard.Crawlers)
	}
	if err != nil {
		return err
	}
	d.crawlers = c.guard.Crawlers
	d.configure(c)
	d.warn(c.notes)
	for key := range c.setters() {
		if !reloadable[key] && c.values[key] != d.config.values[key] {
			d.log.Warn("a changed setting needs a restart", "key", key)
		}
	}
	d.log.Info("reloaded", "crawlers", len(c.guard.Crawlers))
	return nil
}
