package fail2ban

import "bytes"

// asJournalEntry turns what follows the date in a line of logtail.Journal into what
// filters expect of an entry.
func asJournalEntry(subject []byte) []byte {
	if bytes.Contains(subject, []byte("#01")) {
		subject = bytes.ReplaceAll(subject, []byte("#012"), []byte(`\n`))
		subject = bytes.ReplaceAll(subject, []byte("#011"), []byte("\t"))
	}
	// Filters skip the uptime in a kernel's entry, which the line does not have.
	if host := bytes.IndexByte(subject, ' '); host >= 0 && bytes.HasPrefix(subject[host:], []byte(" kernel: ")) {
		subject = bytes.Replace(subject, []byte(" kernel: "), []byte(" kernel: [    0.000000] "), 1)
	}
	return subject
}
