package cli

import (
	"fmt"
	"os"
	"strconv"
	"strings"
)

// maxAncestors reaches the login shell from below "sudo -i" and a script.
const maxAncestors = 8

// SSHConnection returns sshd's variable for the connection that we are run from, or "". sudo and
// doas drop it, so under them it is taken from the shell above.
func SSHConnection() string {
	const name = "SSH_CONNECTION"
	value := os.Getenv(name)
	if os.Getenv("SUDO_USER") != "" || os.Getenv("DOAS_USER") != "" {
		for pid, n := os.Getppid(), 0; value == "" && pid > 1 && n < maxAncestors; n++ {
			value = procField(pid, "environ", "\x00", name+"=")
			pid, _ = strconv.Atoi(procField(pid, "status", "\n", "PPid:\t"))
		}
	}
	return value
}

// procField returns "" also if the process is gone, or not ours to read.
func procField(pid int, file, separator, prefix string) string {
	data, _ := os.ReadFile(fmt.Sprintf("/proc/%d/%s", pid, file))
	for field := range strings.SplitSeq(string(data), separator) {
		if value, ok := strings.CutPrefix(field, prefix); ok {
			return value
		}
	}
	return ""
}
