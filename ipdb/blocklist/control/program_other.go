//go:build !unix

package control

import "os/exec"

func cancelWithChildren(*exec.Cmd) {}
