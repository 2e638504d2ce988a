package main

import (
	"os"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/nftward/nftward/internal/journaltest"
)

// withJournal gives the lab's netban a journal, and returns what logs n wrong passwords to it.
func (l *lab) withJournal() (fail func(n int, addr string)) {
	journal := journaltest.New(l.t)
	journal.UseAsSystem()
	l.env = append(l.env, "PATH="+os.Getenv("PATH"))
	return func(n int, addr string) {
		journal.Log("sshd", slices.Repeat([]string{"Failed password for root from " + addr + " port 4711 ssh2"}, n)...)
	}
}

func TestAStaleLogDoesNotHideTheJournal(t *testing.T) {
	l := newLab(t, "[local]\nfile = auth.log\nlimit = 3\n")
	fail := l.withJournal()
	l.start()
	fail(3, attacker)
	l.drops(attacker)

	fail(3, visitor)
	l.fail(3, visitor)
	l.fail(3, attacker6)
	l.drops(attacker6)
	l.stop()
	assert.Equal(t, map[string]int{attacker: 3, visitor: 3, "2001:db8:bad::": 3}, l.counts())
}

func TestAnotherPatternsLogDoesNotHideTheJournal(t *testing.T) {
	l := newLab(t, "[local]\nlimit = 3\npatterns = ./ssh.patterns, ./shop.patterns\n")
	l.write("ssh.patterns", "file = "+l.path("absent")+"\njournal = _UID=0 _COMM=sshd\nports = 22\nfor root from __IP__ port\n")
	l.write("shop.patterns", "file = "+l.path("auth.log")+"\nports = all\nadmin from __IP__ port\n")
	fail := l.withJournal()
	l.start()
	fail(3, attacker)
	l.fail(3, attacker6)
	l.drops(attacker, attacker6)
}
