package asn

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/nftward/nftward/blacknets"
	"github.com/nftward/nftward/internal/atomicfile"
	"github.com/nftward/nftward/internal/persist"
	"github.com/nftward/nftward/internal/regular"
)

const cacheVersion = 1

type answer struct {
	set     *blacknets.Set // nil if there is no answer
	fetched time.Time
}

// A cache keeps answers in memory and, if it has a dir, in a file for each AS.
type cache struct {
	dir     string
	tidy    sync.Once
	mu      sync.Mutex
	answers map[Number]answer
}

type cacheFile struct {
	Version  int            `json:"version"`
	Fetched  time.Time      `json:"fetched"`
	Prefixes []netip.Prefix `json:"prefixes"`
}

func (c *cache) path(n Number) string { return filepath.Join(c.dir, n.String()+".json") }

func (c *cache) get(n Number) (answer, error) {
	c.mu.Lock()
	a, ok := c.answers[n]
	c.mu.Unlock()
	if ok || c.dir == "" {
		return a, nil
	}
	return c.read(n)
}

func (c *cache) read(n Number) (answer, error) {
	data, err := regular.ReadFile(c.path(n), regular.MaxRecord)
	if errors.Is(err, fs.ErrNotExist) {
		return answer{}, nil
	}
	if err != nil {
		return answer{}, err
	}
	var f cacheFile
	if err := persist.DecodeJSON(data, cacheVersion, &f); err != nil {
		return answer{}, fmt.Errorf("%s: %w", c.path(n), err)
	}
	var b blacknets.Builder
	for _, p := range f.Prefixes {
		b.AddPrefix(p)
	}
	set, err := b.Set()
	if err != nil {
		return answer{}, err
	}
	return answer{set, f.Fetched}, nil
}

func (c *cache) put(n Number, a answer) error {
	c.mu.Lock()
	if c.answers == nil {
		c.answers = make(map[Number]answer)
	}
	maps.DeleteFunc(c.answers, func(_ Number, old answer) bool { return a.fetched.Sub(old.fetched) > maxStale })
	c.answers[n] = a
	c.mu.Unlock()
	if c.dir == "" {
		return nil
	}
	if _, err := c.read(n); errors.Is(err, persist.ErrNewer) {
		return err
	}
	data, err := json.Marshal(cacheFile{cacheVersion, a.fetched, slices.Collect(a.set.Prefixes())})
	if err != nil {
		return err
	}
	if err := os.MkdirAll(c.dir, 0o755); err != nil {
		return err
	}
	c.tidy.Do(func() { atomicfile.RemoveLeftovers(filepath.Join(c.dir, "AS*.json")) })
	return atomicfile.Write(c.path(n), data, 0o644)
}
