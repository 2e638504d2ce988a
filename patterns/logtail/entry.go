package logtail

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"math"
	"strconv"
	"time"
)

// outputFields are those that an entry needs, besides its cursor and time.
const outputFields = "MESSAGE,SYSLOG_IDENTIFIER,_COMM,_PID,_UID,_HOSTNAME," +
	"PRIORITY,CONTAINER_ID,CONTAINER_NAME,CONTAINER_PARTIAL_MESSAGE,CONTAINER_PARTIAL_ORDINAL"

var errExport = errors.New("the output is not in the journal export format")

// An entry is one journal entry. Its buffers are reused for the next.
type entry struct {
	cursor, time, host, identifier, command, pid, uid, message []byte

	// Docker's and Podman's journald drivers set these.
	priority, containerID, containerName, partial, ordinal []byte

	wanted map[string]int // the index in found of each "FIELD=value" that a selection has
	found  []bool

	tooLong bool // a field was longer than MaxLine, and is missing
	scratch []byte
}

func (e *entry) field(name []byte) *[]byte {
	switch string(name) {
	case "__CURSOR":
		return &e.cursor
	case "__REALTIME_TIMESTAMP":
		return &e.time
	case "_HOSTNAME":
		return &e.host
	case "SYSLOG_IDENTIFIER":
		return &e.identifier
	case "_COMM":
		return &e.command
	case "_PID":
		return &e.pid
	case "_UID":
		return &e.uid
	case "MESSAGE":
		return &e.message
	case "PRIORITY":
		return &e.priority
	case "CONTAINER_ID":
		return &e.containerID
	case "CONTAINER_NAME":
		return &e.containerName
	case "CONTAINER_PARTIAL_MESSAGE":
		return &e.partial
	case "CONTAINER_PARTIAL_ORDINAL":
		return &e.ordinal
	}
	return nil
}

func (e *entry) has(match string) bool { return e.found[e.wanted[match]] }

// isUsers reports whether the sender is someone who can log in.
func (e *entry) isUsers() bool {
	uid, _ := strconv.Atoi(string(e.uid))
	return 1000 <= uid && uid <= 60000
}

func (e *entry) stream() string {
	if string(e.priority) == "3" {
		return "stderr"
	}
	return "stdout"
}

// read reads an entry in the export format. It returns io.EOF only between entries.
func (e *entry) read(r *bufio.Reader) error {
	for _, field := range [...]*[]byte{
		&e.cursor, &e.time, &e.host, &e.identifier, &e.command, &e.pid, &e.uid, &e.message,
		&e.priority, &e.containerID, &e.containerName, &e.partial, &e.ordinal,
	} {
		*field = (*field)[:0]
	}
	e.tooLong = false
	clear(e.found)
	if _, err := r.Peek(1); err != nil {
		return err
	}
	for {
		line, err := e.readLine(r)
		if err == nil && len(line) == 0 {
			break
		}
		name, value, isText := bytes.Cut(line, []byte{'='})
		field := e.field(name)
		if err == nil && !isText {
			line = append(bytes.Clone(name), '=')
			value, err = e.readBinary(r)
			line = append(line, value...)
		}
		if errors.Is(err, io.EOF) {
			err = io.ErrUnexpectedEOF
		}
		if err != nil {
			return err
		}
		if i, ok := e.wanted[string(line)]; ok {
			e.found[i] = true
		}
		if field != nil && len(*field) == 0 {
			*field = append(*field, value...)
		}
	}
	if !cursorSyntax.Match(e.cursor) {
		return errExport
	}
	return nil
}

// readLine returns a line without its newline, or the start of one that is too long.
func (e *entry) readLine(r *bufio.Reader) ([]byte, error) {
	e.scratch = e.scratch[:0]
	for {
		part, err := r.ReadSlice('\n')
		if len(e.scratch)+len(part) > MaxLine {
			e.tooLong = true
		}
		if !e.tooLong || len(e.scratch) == 0 {
			e.scratch = append(e.scratch, part...)
		}
		if !errors.Is(err, bufio.ErrBufferFull) {
			return bytes.TrimSuffix(e.scratch, []byte{'\n'}), err
		}
	}
}

// readBinary reads a value that is given as a length, the bytes and a newline.
func (e *entry) readBinary(r *bufio.Reader) ([]byte, error) {
	var size uint64
	if err := binary.Read(r, binary.LittleEndian, &size); err != nil {
		return nil, err
	}
	if size > math.MaxUint32 {
		return nil, errExport
	}
	value := bytes.NewBuffer(e.scratch[:0])
	var to io.Writer = value
	if size > MaxLine {
		e.tooLong, to = true, io.Discard
	}
	if _, err := io.CopyN(to, r, int64(size)); err != nil {
		return nil, err
	}
	end, err := r.ReadByte()
	if err == nil && end != '\n' {
		err = errExport
	}
	return value.Bytes(), err
}

// appendLine renders the entry as rsyslog would write it to a file.
func (e *entry) appendLine(b, message []byte, asContainer bool) []byte {
	micros, _ := strconv.ParseInt(string(e.time), 10, 64)
	b = time.UnixMicro(micros).UTC().AppendFormat(b, "2006-01-02T15:04:05.000000-07:00 ")
	host := e.host
	if asContainer {
		b, host = append(append(append(b, "container/"...), e.stream()...), '/'), e.containerName
	}
	b = append(appendWord(b, host), ' ')
	if len(e.identifier) > 0 {
		b = appendWord(b, e.identifier)
	} else {
		b = appendWord(b, e.command)
	}
	if len(e.pid) > 0 {
		b = append(appendWord(append(b, '['), e.pid), ']')
	}
	b = append(b, ": "...)
	for _, c := range bytes.TrimSuffix(message, []byte{'\n'}) {
		if c < ' ' || c == 0x7f {
			b = append(b, '#', '0'+c>>6, '0'+c>>3&7, '0'+c&7)
		} else {
			b = append(b, c)
		}
	}
	return append(b, '\n')
}

// appendWord appends a part of the line's header, such that it cannot pass for two.
func appendWord(b, word []byte) []byte {
	if len(word) == 0 {
		return append(b, '-')
	}
	for _, c := range word {
		if c <= ' ' || c >= 0x7f || c == ':' || c == '[' || c == ']' {
			c = '_'
		}
		b = append(b, c)
	}
	return b
}
