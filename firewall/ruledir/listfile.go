package ruledir

import (
	"bytes"
	"errors"
	"io"
	"net/netip"
	"os"
	"strings"
	"syscall"

	"github.com/nftward/nftward/blacknets"
	"github.com/nftward/nftward/firewall"
	"github.com/nftward/nftward/internal/diag"
	"github.com/nftward/nftward/internal/entry"
	"github.com/nftward/nftward/internal/hostbits"
	"github.com/nftward/nftward/internal/regular"
	"github.com/nftward/nftward/internal/textfile"
)

const autoSuffix = ".auto"

// shortFile is the length below which list files are compared by content.
const shortFile = 64

// preload reads the short ones among a directory's files, on all cores. What it
// cannot read is left for readPorts to report.
func preload(files []file) {
	if len(files) == 0 {
		return
	}
	dir, err := os.Open(files[0].dir)
	if err != nil {
		return
	}
	defer dir.Close()
	inParts(files, func(part []file) {
		var buffer [shortFile]byte
		var last string
		for i := range part {
			if f := &part[i]; f.kind == plainFile && f.size > 0 && f.size < shortFile {
				if text := readIn(dir, f.name, buffer[:]); uint64(len(text)) == f.size {
					if string(text) != last {
						last = string(text)
					}
					f.content = last
				}
			}
		}
	})
}

// parseListName reads a name such as 192.0.2.1 or 2001:db8::|112.auto.
func parseListName(name string) (prefix netip.Prefix, auto bool, err error) {
	name, auto = cutSuffixFold(textfile.Trim(name), autoSuffix)
	addresses, err := blacknets.ParseEntry(name)
	if err != nil {
		return prefix, auto, err
	}
	prefix, ok := addresses.Prefix()
	if !ok {
		return prefix, auto, Problem{Cause: "the name is a range that no prefix equals"}
	}
	return prefix, auto, nil
}

func cutSuffixFold(s, suffix string) (string, bool) {
	if i := len(s) - len(suffix); i >= 0 && strings.EqualFold(s[i:], suffix) {
		return s[:i], true
	}
	return s, false
}

// readEntry reads one file of whitelist.d or blacklist.d. known remembers the
// ports of content that was read before, since most files are alike.
func (r *reader) readEntry(f file, known map[string]firewall.Ports) (e firewall.Entry, ok bool) {
	allows := r.listAllows()
	e.Origin.File = f.path()
	var err error
	if e.Prefix, _, err = parseListName(f.name); err != nil {
		r.badListName(f, err)
		return e, false
	}
	if !e.Prefix.IsSingleIP() {
		r.checkHostBits(f)
	}
	if r.only.IsValid() && !e.Prefix.Contains(r.only) {
		return e, false
	}
	if f.kind == plainFile && f.size == 0 {
		return e, true
	}
	if e.Ports, ok = known[f.content]; ok && f.content != "" {
		return e, true
	}
	if known == nil {
		if e.Ports, ok = plainPorts(f); ok {
			return e, true
		}
	}
	e.Ports, err = r.readPorts(e.Origin.File, known)
	if vanished(e.Origin.File, err) {
		return e, false
	} else if err != nil {
		// A ban then holds for all ports, unless the fault is ours and not the file's.
		r.report(allows || errors.Is(err, syscall.EMFILE) || errors.Is(err, syscall.ENFILE), unreadable(e.Origin.File, err))
	}
	return e, true
}

func (r *reader) checkHostBits(f file) {
	name, auto := cutSuffixFold(textfile.Trim(f.name), autoSuffix)
	verdict, p := entry.HostBits(name)
	if verdict == hostbits.Clear || verdict == hostbits.Odd && auto {
		return
	}
	if p.File, p.Remedy = f.path(), "rename the file for the network or the host that you mean"; verdict == hostbits.Mistyped {
		r.report(r.listAllows(), p)
	} else {
		r.note(p)
	}
}

// plainPorts reads a short file as WriteAuto writes it, at a third of the usual cost.
// It returns false for any other.
func plainPorts(f file) (firewall.Ports, bool) {
	if f.kind != plainFile || f.size >= shortFile {
		return firewall.Ports{}, false
	}
	var buffer [shortFile]byte
	text, whole := strings.CutSuffix(string(readIn(nil, f.path(), buffer[:])), "\n")
	if !whole || uint64(len(text))+1 != f.size || text != "all" && strings.Trim(text, "0123456789-\n") != "" {
		return firewall.Ports{}, false
	}
	ports, err := firewall.ParsePorts(strings.ReplaceAll(text, "\n", ","))
	return ports, err == nil
}

func (r *reader) listAllows() bool { return r.section == firewall.Whitelist }

func (r *reader) badListName(f file, err error) {
	const remedy = "name it like 192.0.2.1, 192.0.2.0|24 or 2001:db8::|112"
	switch {
	case isLeftover(f.name):
		r.ignoreLeftover(f)
	case strings.ContainsAny(f.name[:1], "0123456789") || strings.ContainsAny(f.name, ":|"):
		r.report(r.listAllows(), Problem{File: f.path(), Cause: unreadable(f.path(), err).Cause, Remedy: remedy})
	default:
		r.ignore(f, "its name is not an address", remedy)
	}
}

func (r *reader) readPorts(path string, known map[string]firewall.Ports) (firewall.Ports, error) {
	f, err := regular.Open(path)
	if err != nil {
		return firewall.Ports{}, err
	}
	defer f.Close()
	head := make([]byte, shortFile)
	n, err := io.ReadFull(f, head)
	whole := err == io.EOF || err == io.ErrUnexpectedEOF //nolint:errorlint // ReadFull returns them bare
	if err != nil && !whole {
		return firewall.Ports{}, err
	}
	if ports, ok := known[string(head[:n])]; ok && whole {
		return ports, nil
	}
	ports, problems, err := r.parsePortFile(path, io.MultiReader(bytes.NewReader(head[:n]), f))
	r.report(r.listAllows(), problems...)
	if whole && known != nil && err == nil && len(problems) == 0 {
		known[string(head[:n])] = ports
	}
	return ports, err
}

// parsePortFile returns the good ports of a list file, and all ports if it has
// none.
func (r *reader) parsePortFile(path string, content io.Reader) (firewall.Ports, Problems, error) {
	var found []firewall.Ports
	comments, problems, err := scanContent(path, content, func(text string, lines *textfile.Scanner) bool {
		ports, errs := r.ports.parseLine(text)
		if len(ports)+len(errs) == 0 {
			lines.Report("the line names no port", "remove it")
		}
		for _, err := range errs {
			lines.Report(err.Error(), `write ports like 22, 8000-8100, ssh or all, and start a comment with #`)
		}
		// Merging now and then bounds the memory that a huge file can take.
		if found = append(found, ports...); len(found) > 1<<16 {
			found = append(found[:0], firewall.NoPorts().Union(found...))
		}
		return true
	})
	if r.listAllows() {
		problems = append(problems, r.commentedOutPorts(path, comments)...)
	}
	if err != nil || len(found) == 0 {
		return firewall.Ports{}, problems, err
	}
	return found[0].Union(found[1:]...), problems, nil
}

// commentedOutPorts catches a file whose last port was commented out, which
// would open all the others.
func (r *reader) commentedOutPorts(path string, comments []comment) Problems {
	for _, c := range comments {
		if ports, err := r.ports.parse(c.firstWord); err == nil && !ports.IsAll() {
			return Problems{{
				File: path, Line: c.line, Cause: "port " + diag.Quote(c.firstWord) + " is commented out, and no other is left",
				Remedy: `delete the file to allow nothing, or add the line "all" to allow every port`,
			}}
		}
	}
	return nil
}
