package benchdata

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"time"
)

// A Daemon is a kind of log. Its lines have verbs for the time, a user, an address and a number.
type Daemon struct {
	layout             string
	offences, innocent []string
}

// Daemons are by the name of fail2ban's filter for them.
var Daemons = map[string]Daemon{
	"postfix": {time.Stamp, []string{
		"%[1]s gate postfix/smtpd[%[4]d]: NOQUEUE: reject: RCPT from unknown[%[3]s]: 554 5.7.1 <%[2]s@example.net>: Relay access denied; from=<a@example.com> to=<%[2]s@example.net> proto=ESMTP helo=<pc>",
		"%[1]s gate postfix/smtpd[%[4]d]: too many errors after RCPT from unknown[%[3]s]",
	}, []string{
		"%[1]s gate postfix/smtpd[%[4]d]: connect from mail.example.com[%[3]s]",
		"%[1]s gate postfix/smtpd[%[4]d]: disconnect from mail.example.com[%[3]s] ehlo=2 starttls=1 mail=1 rcpt=1 data=1 quit=1 commands=7",
		"%[1]s gate postfix/qmgr[812]: 4F%[4]X: from=<%[2]s@example.com>, size=%[4]d, nrcpt=1 (queue active)",
		"%[1]s gate postfix/smtp[%[4]d]: 4F%[4]X: to=<%[2]s@example.org>, relay=mx.example.org[%[3]s]:25, delay=0.4, dsn=2.0.0, status=sent (250 Ok)",
	}},
	"dovecot": {time.Stamp, []string{
		"%[1]s gate dovecot: imap-login: Disconnected: Connection closed (auth failed, 1 attempts in 2 secs): user=<%[2]s>, method=PLAIN, rip=%[3]s, lip=192.0.2.1, TLS, session=<q%[4]d>",
		"%[1]s gate dovecot: auth: sql(%[2]s,%[3]s,<q%[4]d>): unknown user",
	}, []string{
		"%[1]s gate dovecot: imap-login: Login: user=<%[2]s>, method=PLAIN, rip=%[3]s, lip=192.0.2.1, mpid=%[4]d, TLS, session=<q%[4]d>",
		"%[1]s gate dovecot: imap(%[2]s)<%[4]d><q%[4]d>: Disconnected: Logged out in=%[4]d out=2214 deleted=0 expunged=0 trashed=0",
		"%[1]s gate dovecot: lmtp(%[2]s)<%[4]d><q%[4]d>: msgid=<%[4]d@example.com>: saved mail to INBOX",
	}},
	"nginx-botsearch": {"02/Jan/2006:15:04:05 -0700", []string{
		`%[3]s - - [%[1]s] "GET /wp-login.php HTTP/1.1" 404 %[4]d "-" "Mozilla/5.0"`,
		`%[3]s - - [%[1]s] "POST /phpmyadmin/index.php HTTP/1.1" 404 %[4]d "-" "curl/8.5.0"`,
	}, []string{
		`%[3]s - - [%[1]s] "GET /posts/%[4]d HTTP/2.0" 200 %[4]d "https://example.com/" "Mozilla/5.0 (X11; Linux x86_64; rv:140.0) Gecko/20100101 Firefox/140.0"`,
		`%[3]s - %[2]s [%[1]s] "POST /api/items HTTP/2.0" 201 %[4]d "-" "Mozilla/5.0 (Windows NT 10.0; Win64; x64) AppleWebKit/537.36 Chrome/140.0.0.0 Safari/537.36"`,
		`%[3]s - - [%[1]s] "GET /favicon.ico HTTP/1.1" 404 %[4]d "-" "Mozilla/5.0"`,
	}},
}

// Bytes returns a log with offences as in a [Log], and the right answer for it.
func (d Daemon) Bytes(lines int) ([]byte, Tally) {
	var log bytes.Buffer
	r, tally := rand.New(rand.NewPCG(1, 1)), Tally{}
	pool := offenderPool(r)
	for i := range lines {
		line, addr := d.innocent[r.IntN(len(d.innocent))], randomAddr(r)
		if r.IntN(4) == 0 {
			line, addr = d.offences[r.IntN(len(d.offences))], pool[r.IntN(len(pool))]
			tally[addr]++
		}
		fmt.Fprintf(&log, line+"\n", timeOf(i).Format(d.layout), users[r.IntN(len(users))], addr, 1024+r.IntN(60_000))
	}
	return log.Bytes(), tally
}
