package logtail

import (
	"bytes"
	"crypto/md5"
	"crypto/sha1"
	"fmt"
	"path/filepath"
	"strings"
	"unicode/utf8"
)

// A Bookmark is a row of nftfw's filepos.db: how far it has read one file.
type Bookmark struct {
	Path string
	// FirstLineMD5 is the hex digest of the file's first line with its newline,
	// cut to 2,048 characters. It may be SHA-1 too, as in fail2ban's column of that name.
	FirstLineMD5 string
	Offset       int64
}

// Import returns the position that goes on from the bookmarks. A file that has
// been rotated since is finished first; if it is gone, the present log is read
// from its start. A log without a bookmark begins as on a first start, and a
// bookmark outside the globs is ignored.
func (s Files) Import(bookmarks []Bookmark) ([]byte, error) {
	t, err := newTracker(s, nil)
	if err != nil {
		return nil, err
	}
	defer t.close()
	if err := t.scan(); err != nil {
		return nil, err
	}
	placed := map[*file]bool{}
	for _, b := range bookmarks {
		if err := t.place(b, placed); err != nil {
			return nil, fmt.Errorf("reading %s: %w", b.Path, err)
		}
	}
	return t.position(), nil
}

// place moves the marks of b's log, except those that another bookmark placed.
func (t *tracker) place(b Bookmark, placed map[*file]bool) error {
	dir, log := filepath.Dir(b.Path), liveName(filepath.Base(b.Path))
	var forms []*file // oldest first
	var found *file
	for _, f := range t.files {
		if !f.tracked || f.log != log || filepath.Dir(f.path) != dir {
			continue
		}
		if err := f.reopen(); err != nil {
			return err
		}
		defer t.putAway(f)
		if f.hasFirstLine(b.FirstLineMD5) {
			found, forms = f, nil
		} else {
			forms = append(forms, f)
		}
	}
	for _, f := range forms {
		if !placed[f] && (found != nil || f.stage == live && f.path == filepath.Clean(b.Path)) {
			f.track(mark{})
		}
	}
	if found == nil {
		return nil
	}
	placed[found] = true
	offset := max(0, b.Offset)
	if found.archive == nil {
		offset = min(offset, found.info.Size())
	}
	return found.skipTo(offset)
}

func (f *file) hasFirstLine(digest string) bool {
	const maxChars = 2048
	defer f.rest()
	text, _ := f.readAt(make([]byte, maxChars*utf8.UTFMax), 0)
	if newline := bytes.IndexByte(text, '\n'); newline >= 0 {
		text = text[:newline+1]
	}
	end := 0
	for range maxChars {
		_, size := utf8.DecodeRune(text[end:])
		end += size
	}
	return strings.EqualFold(digest, fmt.Sprintf("%x", md5.Sum(text[:end]))) || strings.EqualFold(digest, fmt.Sprintf("%x", sha1.Sum(text[:end])))
}
