package offences

import (
	"strings"

	"github.com/nftward/nftward/patterns"
)

// SSHFailures is sshd's usual lines for a failed login. A detector that finds any of them guards sshd.
const SSHFailures = `Jan  2 03:04:05 host sshd[812]: Failed password for root from 192.0.2.7 port 4711 ssh2
Jan  2 03:04:05 host sshd[813]: Invalid user admin from 192.0.2.7 port 4712
Jan  2 03:04:05 host sshd[813]: Failed password for invalid user admin from 192.0.2.7 port 4712 ssh2
`

// NamesSSH reports whether the name of a rule says that it is for an ssh server.
func NamesSSH(name string) bool {
	name = strings.ToLower(name)
	return strings.Contains(name, "ssh") || strings.Contains(name, "dropbear")
}

// GuardsSSH reports whether a pattern file finds an ssh server's failed logins.
func GuardsSSH(file *patterns.File) bool {
	if NamesSSH(file.Name) {
		return true
	}
	matcher, _ := patterns.New([]*patterns.File{file}, patterns.Options{}) // it leaves bad expressions out
	for range matcher.Scan([]byte(SSHFailures)) {
		return true
	}
	return false
}
