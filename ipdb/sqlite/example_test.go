package sqlite_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"path/filepath"
	"time"

	"github.com/nftward/nftward/ipdb"
	"github.com/nftward/nftward/ipdb/sqlite"
)

// Open a store, and replace it if it is damaged.
func Example() {
	const path = "/var/lib/shop/bans.db"
	ctx := context.Background()
	store, err := sqlite.Open(ctx, path, sqlite.Options{})
	if errors.Is(err, ipdb.ErrDamaged) {
		if _, err = sqlite.Renew(ctx, path, sqlite.Salvage(ctx, path)); err == nil {
			store, err = sqlite.Open(ctx, path, sqlite.Options{})
		}
	}
	if err != nil {
		log.Fatal(err)
	}
	defer store.Close()
	// Give the store to ipdb.New.
}

func ExampleKeeper() {
	dir, _ := os.MkdirTemp("", "bans")
	defer os.RemoveAll(dir)
	path := filepath.Join(dir, "bans.db")
	_ = os.WriteFile(path, []byte("this is no database, as after a fault of the disk"), 0o600)

	keeper := sqlite.NewKeeper(path, sqlite.KeeperOptions{
		OnRecover: func(r sqlite.Recovery) { fmt.Println("kept aside as", filepath.Base(r.Kept)) },
	})
	defer keeper.Close()
	err := keeper.Use(context.Background(), func(ctx context.Context, store *sqlite.Store) error {
		// A service would make its engine here, run it, and return context.Cause(ctx).
		return store.Prune(ctx, time.Now())
	})
	fmt.Println(err)
	// Output:
	// kept aside as bans.db.damaged-1
	// <nil>
}
