package enforce

import (
	"context"
	"crypto/rand"
	"errors"
	"time"

	"github.com/nftward/nftward/internal/ctxvalue"
	"github.com/nftward/nftward/internal/nfnl"
	"github.com/nftward/nftward/ipdb"
)

// ErrClaimed means that another running process writes the table or set, and not
// from the same store. Nothing was changed. Stop that process, or give each
// service a table or sets of its own.
var ErrClaimed = nfnl.ErrClaimed

// storeIDName is the checkpoint with the random value that tells a store from all others.
const storeIDName = "enforce/store-id"

// storeIDTimeout keeps a locked store from holding up the bans.
const storeIDTimeout = time.Second

// claims are an enforcer's claims on what it writes. Processes whose engines have
// the same store share them, because they write the same bans.
type claims struct {
	all       []*nfnl.Claim
	exclusive bool
	store     ipdb.Store // nil without an engine
	storeID   string     // as last read
}

// take returns nil if the enforcer may write.
func (c *claims) take(ctx context.Context) error {
	for _, claim := range c.all {
		if claim.Held() {
			continue
		}
		if err := claim.Take(ctx, func() string { return c.readStoreID(ctx) }); err != nil {
			return err
		}
		c.share(ctx, claim)
	}
	return nil
}

// takeForStore is take for Replace, to which an engine passes its store.
func (c *claims) takeForStore(ctx context.Context) error {
	if !c.exclusive {
		c.store, c.storeID = ctxvalue.From[ipdb.Store](ctx), ""
	}
	for _, claim := range c.all {
		c.share(ctx, claim)
	}
	return c.take(ctx)
}

// takeExclusively is take, and shares with no other process from now on.
func (c *claims) takeExclusively(ctx context.Context) error {
	c.exclusive, c.store, c.storeID = true, nil, ""
	return c.takeForStore(ctx)
}

// share lets in the processes on the same store. Only a holder gives a store its
// id, so two that start together cannot each write one.
func (c *claims) share(ctx context.Context, claim *nfnl.Claim) {
	if !claim.Held() {
		return
	}
	if c.store != nil && c.storeID == "" {
		c.storeID, _ = ensureStoreID(ctx, c.store) // without one the claim is just not shared
	}
	claim.Share(c.storeID)
}

func ensureStoreID(ctx context.Context, store ipdb.Store) (string, error) {
	ctx, cancel := context.WithTimeout(ctx, storeIDTimeout)
	defer cancel()
	id, err := store.Checkpoint(ctx, storeIDName)
	if err != nil || len(id) > 0 {
		return string(id), err
	}
	id = []byte(rand.Text())
	if _, err := store.Apply(ctx, ipdb.Batch{Checkpoints: []ipdb.Checkpoint{{Name: storeIDName, Value: id}}}); err != nil {
		return "", err
	}
	return string(id), nil
}

func (c *claims) readStoreID(ctx context.Context) string {
	if c.store != nil && c.storeID == "" {
		id, _ := c.store.Checkpoint(ctx, storeIDName) // Take asks again
		c.storeID = string(id)
	}
	return c.storeID
}

func (c *claims) close() (err error) {
	for _, claim := range c.all {
		err = errors.Join(err, claim.Close())
	}
	return err
}
