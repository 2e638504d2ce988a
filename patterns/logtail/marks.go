package logtail

import "bytes"

// hasLine reports whether head is enough to tell what text this is.
func (f *file) hasLine() bool {
	return len(f.head) == sampleSize || bytes.IndexByte(f.head, '\n') >= 0
}

// A likeness is how a file's text compares with the text of a mark.
type likeness int

const (
	different likeness = iota
	shorter            // starts the same, and ends before the mark
	same
)

func (f *file) compare(m mark) likeness {
	if !f.hasLine() || firstLine(f.head) != m.First {
		return different
	}
	defer f.rest()
	size := min(m.Offset, sampleSize)
	sample, _ := f.readAt(make([]byte, size), m.Offset-size)
	switch {
	case int64(len(sample)) < size:
		return shorter
	case digestOf(sample) == m.Last:
		return same
	}
	return different
}

// track has the file read from m.
func (f *file) track(m mark) {
	m.Inode, m.Ended, m.Rotated = f.id.inode, false, false
	f.tracked, f.mark, f.searched, f.stalled = true, m, 0, 0
}

func (f *file) untrack() { f.tracked, f.pending, f.mark = false, false, mark{} }

// lastSeen returns the mark as it is remembered apart from the file.
func (f *file) lastSeen() mark {
	m := f.mark
	m.Rotated = f.stage != live
	return m
}

// markAt returns the mark for an offset, or the zero mark if the text is shorter.
func (f *file) markAt(offset int64) (mark, error) {
	size := min(offset, sampleSize)
	sample, err := f.readAt(make([]byte, size), offset-size)
	if err != nil || offset == 0 || int64(len(sample)) < size {
		return mark{}, err
	}
	return mark{Offset: offset, First: firstLine(f.head), Last: digestOf(sample)}, nil
}

// doneMark returns a mark for the whole of a text that will not grow.
func (f *file) doneMark() mark {
	return mark{
		Inode:  f.id.inode,
		Offset: int64(len(f.head)),
		First:  firstLine(f.head),
		Last:   digestOf(f.head),
		Done:   len(f.head) == sampleSize,
	}
}

// skipToEnd passes over every whole line that the file has.
func (f *file) skipToEnd() error {
	if f.archive != nil {
		f.track(f.doneMark())
		return nil
	}
	return f.skipTo(f.info.Size())
}

// skipTo tracks the file from the start of the line that offset is in.
func (f *file) skipTo(offset int64) error {
	defer f.rest()
	buf := make([]byte, 16<<10)
	for offset > 0 {
		start := max(0, offset-int64(len(buf)))
		text, err := f.readAt(buf[:offset-start], start)
		if err != nil {
			return err
		}
		newline := bytes.LastIndexByte(text, '\n')
		offset = start + int64(newline+1)
		if newline >= 0 {
			break
		}
	}
	m, err := f.markAt(offset)
	if err == nil {
		f.track(m)
	}
	return err
}
