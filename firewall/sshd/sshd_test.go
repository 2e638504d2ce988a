package sshd_test

import (
	"fmt"
	"log"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/firewall/sshd"
)

func writeFiles(t *testing.T, dir string, files map[string]string) {
	for name, content := range files {
		path := filepath.Join(dir, name)
		require.NoError(t, os.MkdirAll(filepath.Dir(path), 0o755))
		require.NoError(t, os.WriteFile(path, []byte(content), 0o644))
	}
}

func TestPorts(t *testing.T) {
	for config, want := range map[string][]uint16{
		"#Port 2222\n":                                           {22},
		"port=2222\r\n  Port \"22\" # both\n":                    {22, 2222},
		"Include sshd_config.d/*.conf\n":                         {2200},
		"Port 23\nListenAddress [::1]:24\n":                      {24},
		"ListenAddress ::1\nListenAddress host:24 rdomain red\n": {22, 24},
	} {
		etc := t.TempDir()
		writeFiles(t, etc, map[string]string{"ssh/sshd_config": config, "ssh/sshd_config.d/a.conf": "Port 2200"})
		ports, err := sshd.Ports(etc)
		require.NoError(t, err, config)
		assert.Equal(t, want, ports, config)
	}
}

func TestSocketUnit(t *testing.T) {
	etc := t.TempDir()
	writeFiles(t, etc, map[string]string{"systemd/system/ssh.socket.d/port.conf": "[Socket]\nListenStream=\nListenStream=[::]:2222\n"})
	ports, err := sshd.Ports(etc)
	require.NoError(t, err)
	assert.Equal(t, []uint16{22, 2222}, ports)
}

func TestUnusableConfig(t *testing.T) {
	for config, want := range map[string]string{
		"\nPort 0\n":                      `sshd_config:2: "0" is not a port`,
		"Include sshd_config sshd_config": "more than 256 files",
	} {
		etc := t.TempDir()
		writeFiles(t, etc, map[string]string{"ssh/sshd_config": config})
		_, err := sshd.Ports(etc)
		assert.ErrorContains(t, err, want)
	}
}

func FuzzConfig(f *testing.F) {
	f.Add("Port 22\nListenAddress [::1]:24\nListenAddress ::1\n")
	etc := f.TempDir()
	f.Fuzz(func(t *testing.T, text string) {
		if strings.Contains(strings.ToLower(text), "include") {
			return // it could name any file on the machine
		}
		writeFiles(t, etc, map[string]string{"ssh/sshd_config": text})
		if ports, err := sshd.Ports(etc); err == nil {
			require.NotEmpty(t, ports)
			require.NotContains(t, ports, uint16(0))
		}
	})
}

func ExamplePorts() {
	ports, err := sshd.Ports("/etc")
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println("keep open:", ports)
}
