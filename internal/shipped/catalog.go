// Package shipped installs the pattern files of package stock in a directory, and
// keeps the copies up to date.
package shipped

import (
	"io/fs"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"

	"github.com/nftward/nftward/internal/intake"
	"github.com/nftward/nftward/patterns/stock"
)

// Info is what a shipped file says of itself in its first comment.
type Info struct {
	Name    string `json:"name"`
	Summary string `json:"summary"`
	// Note says what the daemon needs for the file to work, or to be safe.
	Note string `json:"note,omitempty"`
	// OptIn means that a person must read the note and decide.
	OptIn bool `json:"opt_in"`
}

// The starts of a note's paragraph.
const (
	setUpMark = "# Set up: "
	optInMark = "# Before you enable it: "
)

// Describe takes one of [stock.Names].
func Describe(name string) Info {
	head, _, _ := strings.Cut(string(content(name)), "\n\n")
	summary, _, _ := strings.Cut(head, "\n")
	_, note, optIn := strings.Cut(head, optInMark)
	if !optIn {
		_, note, _ = strings.Cut(head, setUpMark)
	}
	return Info{Name: name, Summary: strings.TrimPrefix(summary, "# "), Note: strings.ReplaceAll(note, "\n# ", " "), OptIn: optIn}
}

func content(name string) []byte {
	text, _ := fs.ReadFile(stock.FS(), name+extension) // callers have checked the name
	return text
}

// always are wanted on every host, since sshd may be installed at any time.
var always = []string{"openssh", "firewall-feedback"}

// signs has the programs and paths by which a daemon is known to be installed.
var signs = map[string]string{
	"apache2":        "apache2 httpd",
	"asterisk":       "asterisk",
	"authelia":       "authelia /etc/authelia",
	"caddy":          "caddy",
	"dovecot":        "dovecot",
	"dropbear":       "dropbear",
	"exim4":          "exim4 exim",
	"gitea":          "gitea forgejo",
	"grafana":        "grafana-server grafana",
	"home-assistant": "hass /srv/homeassistant",
	"immich":         "/opt/immich /var/lib/immich",
	"jellyfin":       "jellyfin",
	"keycloak":       "/opt/keycloak",
	"mysql":          "mariadbd mysqld /usr/libexec/mariadbd /usr/libexec/mysqld",
	"nextcloud":      "/var/www/nextcloud /var/www/html/nextcloud /usr/share/nextcloud",
	"nginx":          "nginx",
	"openvpn":        "openvpn",
	"postfix":        "postfix",
	"postgresql":     "postgres /usr/lib/postgresql/*/bin/postgres /usr/pgsql-*/bin/postgres",
	"proftpd":        "proftpd",
	"proxmox":        "pvedaemon pmgdaemon proxmox-backup-manager",
	"pure-ftpd":      "pure-ftpd pure-ftpd-wrapper",
	"roundcube":      "/usr/share/roundcube /usr/share/roundcubemail",
	"vaultwarden":    "vaultwarden",
	"vsftpd":         "vsftpd",
}

// sharedLogs have many daemons' lines, and so show none of them to be there.
var sharedLogs = []string{"auth.log", "secure", "mail.log", "maillog", "daemon.log", "syslog", "messages"}

// Present reports whether this host has the daemon of a shipped file, or its own
// log. It is false for the files about scanners.
func Present(name string) bool {
	if signs[name] == "" {
		return slices.Contains(always, name)
	}
	file, _ := stock.Load(name)
	logs := slices.DeleteFunc(file.Globs(), func(glob string) bool { return slices.Contains(sharedLogs, filepath.Base(glob)) })
	return slices.ContainsFunc(append(strings.Fields(signs[name]), logs...), func(sign string) bool {
		if filepath.IsAbs(sign) {
			return len(intake.Logs(sign)) > 0
		}
		// A user's PATH lacks the directories of daemons.
		return slices.ContainsFunc([]string{"", "/usr/local/sbin/", "/usr/sbin/", "/sbin/"}, func(dir string) bool {
			_, err := exec.LookPath(dir + sign)
			return err == nil
		})
	})
}
