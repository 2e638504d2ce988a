package fleet

import (
	"context"
	_ "embed" // for the script
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/nftward/nftward/internal/redisscript"
	"github.com/nftward/nftward/ipdb"
)

//go:embed hub.lua
var hubScript string

// readEntries bounds one read of the stream, and so one batch for the store.
const readEntries = 256

// scarceBytes is what the stream may take of a Redis that is full.
const scarceBytes = 64 << 10

// A hub is a fleet's data in Redis.
type hub struct {
	client   redis.UniversalClient
	script   redisscript.Script
	stream   string
	backlog  int
	maxBytes int // of the stream
}

func newHub(client redis.UniversalClient, opts Options) hub {
	prefix := "nftward:fleet:{" + opts.Fleet + "}:" // the braces keep the keys in one slot of a cluster
	return hub{
		client: client, stream: prefix + "stream", backlog: opts.Backlog, maxBytes: opts.BacklogBytes,
		script: redisscript.New(client, hubScript, wireFormat, prefix+"state", prefix+"expiry", prefix+"stream", prefix+"size"),
	}
}

// ends trims the stream if it is too large. It returns the latest entry that a node
// wrote, and the stream's last, which is another one after a stranger's trim or write.
func (h hub) ends(ctx context.Context) (head, last entryID, err error) {
	reply, err := h.script.Call(ctx, "ends", 2, h.maxBytes)
	if err != nil {
		return head, last, err
	}
	return parseID(reply[0]), parseID(reply[1]), nil
}

// scan returns a page of the state's frames, and the next cursor. "0" is the first and the last.
func (h hub) scan(ctx context.Context, cursor string) (frames []string, next string, err error) {
	reply, err := h.script.Call(ctx, "scan", 1, cursor)
	if err != nil {
		return nil, "", err
	}
	return reply[1:], reply[0], nil
}

// An offer is a tally, and until when Redis should keep it.
type offer struct {
	ipdb.Share
	keep time.Time
}

// A receipt says what became of the first offers of a list.
type receipt struct {
	taken int     // how many were sent
	news  int     // how many of those Redis lacked; if any, head is their entry
	bytes int     // of their frames
	head  entryID // a reader that gets this far has all that were sent
}

// publish sends as many offers as fit into one entry. If Redis is full, it first
// makes what room it can.
func (h hub) publish(ctx context.Context, offers []offer, now time.Time) (r receipt, err error) {
	args := []any{h.backlog, now.Unix()}
	for ; r.taken < min(len(offers), entryTallies) && r.bytes < entryBytes; r.taken++ {
		o := &offers[r.taken]
		frame := encode(o.Share)
		args, r.bytes = append(args, field(o.Key, o.Tally.Node), frame, o.keep.Unix()), r.bytes+len(frame)
	}
	reply, err := h.script.Call(ctx, "publish", 2, args...)
	if isFull(err) {
		if _, err = h.script.Call(ctx, "ends", 2, min(h.maxBytes, scarceBytes), now.Unix()); err == nil {
			reply, err = h.script.Call(ctx, "publish", 2, args...)
		}
	}
	if isFull(err) {
		err = fmt.Errorf("there is no room in Redis until tallies run out; raise maxmemory: %w", err)
	}
	if err == nil {
		r.head = parseID(reply[0])
		_, err = fmt.Sscan(reply[1], &r.news)
	}
	return r, err
}

func isFull(err error) bool {
	return err != nil && strings.Contains(err.Error(), "OOM command not allowed")
}

// An entry is a message in the stream. Each names the one before, so that a
// reader can tell when it has missed some.
type entry struct {
	id, prev entryID
	linked   bool // false for a stranger's message
	legible  bool // false for one in another format
	frames   string
}

// read returns the entries after a cursor, or none if none comes in time.
func (h hub) read(ctx context.Context, after entryID, wait time.Duration) ([]entry, error) {
	streams, err := h.client.XRead(ctx, &redis.XReadArgs{Streams: []string{h.stream}, ID: after.String(), Count: readEntries, Block: wait}).Result()
	if errors.Is(err, redis.Nil) {
		return nil, nil
	}
	var entries []entry
	for _, stream := range streams {
		for _, message := range stream.Messages {
			prev, linked := message.Values["prev"].(string)
			frames, legible := message.Values["v1"].(string)
			entries = append(entries, entry{id: parseID(message.ID), prev: parseID(prev), linked: linked, legible: legible, frames: frames})
		}
	}
	return entries, err
}
