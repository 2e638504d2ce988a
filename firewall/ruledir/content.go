package ruledir

import (
	"io"
	"strings"

	"github.com/nftward/nftward/internal/textfile"
)

// commentMarks start a comment in rule files and list files.
const commentMarks = "#;"

// A comment is a line that holds nothing else.
type comment struct {
	line      int
	text      string
	firstWord string
}

// scanContent calls entry for each line that has more than a comment. If none
// turns out to be an entry, it returns the comments: the caller must decide whether the
// file is empty, or had its last entry commented out.
func scanContent(path string, r io.Reader, entry func(text string, lines *textfile.Scanner) (isEntry bool)) (only []comment, problems Problems, err error) {
	const maxComments = 1000
	lines := textfile.NewScanner(path, r)
	hasEntry := false
	for lines.Scan() {
		if text := textfile.CutComment(lines.Text(), commentMarks); text != "" {
			hasEntry = entry(text, lines) || hasEntry
		} else if lines.Text() != "" && len(only) < maxComments {
			words := strings.FieldsFunc(lines.Text(), func(r rune) bool { return textfile.IsSpace(r) || strings.ContainsRune(commentMarks+",", r) })
			only = append(only, comment{lines.Line(), lines.Text(), append(words, "")[0]})
		}
	}
	if hasEntry {
		only = nil
	}
	return only, lines.Problems(), lines.Err()
}
