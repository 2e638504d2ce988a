package feed

import (
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/nftward/nftward/blacknets"
	"github.com/nftward/nftward/internal/atomicfile"
	"github.com/nftward/nftward/internal/persist"
	"github.com/nftward/nftward/internal/regular"
)

const stateVersion = 1

// ErrNewerFormat means that a later release wrote a feed's files. They are left
// untouched. Every package's ErrNewerFormat is the same value.
var ErrNewerFormat = persist.ErrNewer

// state is the content of NAME.json. Its version also covers NAME.nets.
type state struct {
	Version int          `json:"version"`
	Copy    copyState    `json:"copy,omitzero"`
	Attempt attemptState `json:"attempt"`
}

// copyState describes the last good copy.
type copyState struct {
	Source     string     `json:"source"`
	Digest     string     `json:"digest"`
	Ranges     int        `json:"ranges"`
	Changed    time.Time  `json:"changed"`
	Checked    time.Time  `json:"checked"`
	Validators validators `json:"validators,omitzero"`
	Notes      Problems   `json:"notes,omitempty"`
}

// attemptState describes the last fetch, good or not.
type attemptState struct {
	Serial   uint64    `json:"serial"`
	Inputs   string    `json:"inputs"`
	At       time.Time `json:"at"`
	Failures int       `json:"failures,omitempty"`
	Error    string    `json:"error,omitempty"`
	Retry    time.Time `json:"retry,omitzero"`
}

// files is the path of a feed's two files, without their extensions.
type files string

func (f files) copyPath() string  { return string(f) + ".nets" }
func (f files) statePath() string { return string(f) + ".json" }

// readState takes a damaged file for none, since a fetch rebuilds all of it.
func (f files) readState() (state, error) {
	data, err := regular.ReadFile(f.statePath(), regular.MaxRecord)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return state{}, err
	}
	var s state
	if err := persist.DecodeJSON(data, stateVersion, &s); errors.Is(err, ErrNewerFormat) {
		return state{}, fmt.Errorf("%s: %w, or remove the file", f.statePath(), err)
	} else if err != nil {
		s = state{}
	}
	return s, nil
}

func (f files) writeState(s state) error {
	s.Version = stateVersion
	return write(f.statePath(), func(w io.Writer) error { return json.NewEncoder(w).Encode(s) })
}

func (f files) hasCopy() bool {
	info, err := os.Stat(f.copyPath())
	return err == nil && info.Size() > 0
}

func (f files) readCopy() (*blacknets.Set, error) {
	file, err := regular.Open(f.copyPath())
	if errors.Is(err, fs.ErrNotExist) {
		return new(blacknets.Set), nil
	}
	if err != nil {
		return nil, err
	}
	defer file.Close()
	return blacknets.Read(f.copyPath(), file)
}

func (f files) writeCopy(set *blacknets.Set) error {
	return write(f.copyPath(), func(w io.Writer) error {
		_, err := set.WriteTo(w)
		return err
	})
}

func write(path string, fill func(io.Writer) error) error {
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return err
	}
	atomicfile.RemoveLeftovers(path)
	return atomicfile.WriteFunc(path, 0o644, fill)
}

// digest is the SHA-256 of the file that set would be.
func digest(set *blacknets.Set) string {
	h := sha256.New()
	_, _ = set.WriteTo(h) // a hash takes everything
	return hex.EncodeToString(h.Sum(nil))
}

// fingerprint tells settings apart without storing them: a URL may hold a key.
func fingerprint(parts ...string) string {
	sum := sha256.Sum256(fmt.Appendf(nil, "%q", parts))
	return hex.EncodeToString(sum[:8])
}
