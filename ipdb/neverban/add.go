package neverban

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"os"
	"path/filepath"
	"unicode/utf16"

	"github.com/nftward/nftward/internal/diag"
	"github.com/nftward/nftward/internal/entry"
	"github.com/nftward/nftward/internal/regular"
)

// maxFileSize is far above any list of one's own addresses.
const maxFileSize = 64 << 20

// Add appends a prefix and a comment to a list's file, which is [DefaultFile] for an empty path, and
// makes the file if need be. It reports false if the file covers the prefix already. The rest of the
// file stays as it is, bad lines too: with true, the error may be their [Problems].
func Add(path string, prefix netip.Prefix, comment string) (added bool, _ error) {
	path, prefix = cmp.Or(path, DefaultFile), entry.UnmapPrefix(prefix).Masked()
	if !prefix.IsValid() {
		return false, errors.New("there is no prefix to add")
	}
	old, err := regular.ReadFile(path, maxFileSize)
	var badLines error
	if errors.Is(err, fs.ErrNotExist) {
		err = os.MkdirAll(filepath.Dir(path), 0o755)
	} else if err == nil {
		set, _, readErr := read(path)
		if badLines = readErr; set.ContainsPrefix(prefix) {
			return false, badLines
		}
	}
	if err != nil {
		return false, err
	}
	line := entry.Format(prefix)
	if comment != "" {
		line += " # " + diag.Escape(comment)
	}
	// One write in place keeps the file's owner and links, and another writer's line.
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o644)
	if err != nil {
		return false, err
	}
	_, err = file.Write(lineFor(old, line))
	if err != nil { // half a line could exempt a wider network
		err = errors.Join(err, file.Truncate(int64(len(old))))
	}
	if err = errors.Join(err, file.Sync(), file.Close()); err != nil {
		return false, fmt.Errorf("add to the never-ban list: %w", err)
	}
	return true, badLines
}

// lineFor returns the bytes that add a line to a file, in its encoding and with its line ends.
func lineFor(file []byte, line string) []byte {
	var order binary.AppendByteOrder
	if bytes.HasPrefix(file, []byte("\xff\xfe")) {
		order = binary.LittleEndian
	} else if bytes.HasPrefix(file, []byte("\xfe\xff")) {
		order = binary.BigEndian
	}
	encode := func(text string) (data []byte) {
		if order == nil {
			return []byte(text)
		}
		for _, unit := range utf16.Encode([]rune(text)) {
			data = order.AppendUint16(data, unit)
		}
		return data
	}
	end := "\n"
	if bytes.Contains(file, encode("\r\n")) {
		end = "\r\n"
	}
	if len(file) > 0 && !bytes.HasSuffix(file, encode("\n")) {
		line = end + line
	}
	return encode(line + end)
}
