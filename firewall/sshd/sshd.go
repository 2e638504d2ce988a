// Package sshd finds the ports of an OpenSSH server from its configuration. Use it
// before loading a firewall that must not shut the administrator out.
package sshd

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"

	"github.com/nftward/nftward/internal/diag"
	"github.com/nftward/nftward/internal/regular"
	"github.com/nftward/nftward/internal/services"
	"github.com/nftward/nftward/internal/textfile"
)

// maxFiles bounds what Include lines can pull in, loops included.
const maxFiles = 256

// Ports returns the TCP ports that sshd listens on, in order and never none. It reads
// ssh/sshd_config with the files that it includes, and systemd's socket units for sshd,
// under the directory etc, which is normally "/etc". Without any, the port is 22.
func Ports(etc string) ([]uint16, error) {
	c := config{dir: filepath.Join(etc, "ssh")}
	if err := c.read(filepath.Join(c.dir, "sshd_config"), c.directive); err != nil {
		return nil, err
	}
	// Port serves the addresses that have none of their own.
	if len(c.listening) == 0 || c.addressWithoutPort {
		if len(c.ports) == 0 {
			c.ports = []uint16{22}
		}
		c.listening = append(c.listening, c.ports...)
	}
	for _, glob := range []string{"ssh*.socket", "ssh*.socket.d/*.conf"} {
		if err := c.readAll(filepath.Join(etc, "systemd/system", glob), c.socketDirective); err != nil {
			return nil, err
		}
	}
	slices.Sort(c.listening)
	return slices.Compact(c.listening), nil
}

type config struct {
	dir                string
	files              int
	ports, listening   []uint16
	addressWithoutPort bool
}

func (c *config) read(path string, take func(keyword string, args []string) error) error {
	if c.files++; c.files > maxFiles {
		return fmt.Errorf("%s: more than %d files are included", path, maxFiles)
	}
	f, err := regular.Open(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	defer f.Close()
	lines := textfile.NewScanner(path, f)
	for lines.Scan() {
		words := textfile.Fields(strings.NewReplacer("=", " ", `"`, "").Replace(textfile.CutComment(lines.Text(), "#")))
		if len(words) < 2 {
			continue
		}
		if err := take(strings.ToLower(words[0]), words[1:]); err != nil {
			return diag.Problem{File: path, Line: lines.Line(), Cause: err.Error()}
		}
	}
	return lines.Err()
}

func (c *config) readAll(glob string, take func(string, []string) error) error {
	paths, err := filepath.Glob(glob)
	for _, path := range paths {
		if err := c.read(path, take); err != nil {
			return err
		}
	}
	return err
}

func (c *config) directive(keyword string, args []string) error {
	switch keyword {
	case "port":
		return appendPort(&c.ports, args[0])
	case "listenaddress":
		if port, ok := portOf(args[0]); ok {
			return appendPort(&c.listening, port)
		}
		c.addressWithoutPort = true
	case "include":
		for _, glob := range args {
			if !filepath.IsAbs(glob) {
				glob = filepath.Join(c.dir, glob)
			}
			if err := c.readAll(glob, c.directive); err != nil {
				return err
			}
		}
	}
	return nil
}

func (c *config) socketDirective(keyword string, args []string) error {
	if keyword != "listenstream" || strings.ContainsAny(args[0], "/@") || strings.HasPrefix(args[0], "vsock") {
		return nil
	}
	return appendPort(&c.listening, args[0][strings.LastIndexByte(args[0], ':')+1:])
}

// portOf returns the port of "host:port" or "[address]:port".
func portOf(address string) (string, bool) {
	if _, port, ok := strings.Cut(address, "]:"); ok {
		return port, true
	}
	_, port, ok := strings.Cut(address, ":")
	return port, ok && !strings.Contains(port, ":")
}

func appendPort(to *[]uint16, text string) error {
	port, ok := services.Builtin().TCPPort(text)
	if !ok {
		return fmt.Errorf("%s is not a port", diag.Quote(text))
	}
	*to = append(*to, port)
	return nil
}
