//go:build linux

package nftfw

import (
	"sync"

	"golang.org/x/sys/unix"
)

const (
	reserveSize = 32
	// workSize is the descriptors that a commit, or a load and its run of nft, may need.
	workSize = 16
)

// A reserve is descriptors that a service holds back. When logs or clients have taken
// all others it frees them for its work under the lock, so bans and repairs go on.
type reserve struct {
	mu   sync.Mutex
	size int // 0 outside a service
	held []int
	lent bool
}

// takeDescriptors returns n descriptors, or as many as there are.
func takeDescriptors(n int) (fds []int) {
	for range n {
		fd, err := unix.Eventfd(0, unix.EFD_CLOEXEC) // it needs no file
		if err != nil {
			break
		}
		fds = append(fds, fd)
	}
	return fds
}

// closeAll closes descriptors, and returns their number.
func closeAll(fds []int) int {
	for _, fd := range fds {
		_ = unix.Close(fd)
	}
	return len(fds)
}

func (r *reserve) resize(size int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	closeAll(r.held)
	r.size, r.held = size, takeDescriptors(size)
}

// lend frees the reserve until the result is called, but only if that is needed:
// whatever took the other descriptors may take these too.
func (r *reserve) lend() (takeBack func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.size > 0 && closeAll(takeDescriptors(workSize)) < workSize {
		closeAll(r.held)
		r.held, r.lent = nil, true
	}
	return func() {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.held, r.lent = append(r.held, takeDescriptors(r.size-len(r.held))...), false
	}
}

func (r *reserve) problem() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if !r.lent && closeAll(takeDescriptors(workSize)) == workSize {
		return nil
	}
	return Problem{Cause: "the service is running out of file descriptors, so further logs may not be read", Remedy: "raise its limit, such as LimitNOFILE"}
}
