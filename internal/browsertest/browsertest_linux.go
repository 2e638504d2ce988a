package browsertest

import (
	"bufio"
	"encoding/json"
	"flag"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/internal/nstest"
	"github.com/nftward/nftward/internal/testenv"
)

var screenshots = flag.String("screenshots", "", "save pictures of the pages in this `folder`")

// A Tab is that of a headless browser, driven by its DevTools protocol over two pipes.
type Tab struct {
	t       testing.TB
	to      *os.File
	from    *os.File
	reader  *bufio.Reader
	id      int
	session string
}

// An Object is the parameters of a command.
type Object = map[string]any

// Open starts a browser on a host, with its files in dir. To it, site.test is loopback.
func Open(t testing.TB, host *nstest.Host, dir string) *Tab {
	input, to, err := os.Pipe()
	require.NoError(t, err)
	from, output, err := os.Pipe()
	require.NoError(t, err)
	cmd := exec.Command(testenv.Tool(t, "chromium-headless-shell"), "--remote-debugging-pipe", "--no-sandbox", "--no-zygote", "--disable-gpu",
		"--disable-dev-shm-usage", "--no-proxy-server", "--host-resolver-rules=MAP site.test 127.0.0.1", "--user-data-dir="+filepath.Join(dir, "browser"))
	cmd.ExtraFiles, cmd.Env, cmd.SysProcAttr = []*os.File{input, output}, append(os.Environ(), "HOME="+dir), &syscall.SysProcAttr{Setpgid: true}
	host.Start(cmd)
	input.Close()
	output.Close()
	t.Cleanup(func() {
		_ = syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) // with its helpers
		to.Close()
		from.Close()
	})

	c := &Tab{t: t, to: to, from: from, reader: bufio.NewReader(from)}
	var tab struct{ TargetID, SessionID string }
	require.True(t, c.try("Target.createTarget", Object{"url": "about:blank"}, &tab))
	require.True(t, c.try("Target.attachToTarget", Object{"targetId": tab.TargetID, "flatten": true}, &tab))
	c.session = tab.SessionID
	c.Call("Network.enable", nil)
	return c
}

// try reports whether a command succeeded. One may fail while a page gives way to the next.
func (c *Tab) try(method string, params Object, result any) bool {
	c.id++
	message, err := json.Marshal(struct {
		ID      int    `json:"id"`
		Method  string `json:"method"`
		Params  Object `json:"params,omitempty"`
		Session string `json:"sessionId,omitempty"`
	}{c.id, method, params, c.session})
	require.NoError(c.t, err)
	_, err = c.to.Write(append(message, 0))
	require.NoError(c.t, err)
	require.NoError(c.t, c.from.SetReadDeadline(time.Now().Add(6*nstest.Patience)))
	for {
		message, err := c.reader.ReadBytes(0)
		require.NoError(c.t, err, method)
		var answer struct {
			ID     int
			Result json.RawMessage
		}
		require.NoError(c.t, json.Unmarshal(message[:len(message)-1], &answer))
		if answer.ID == c.id {
			return json.Unmarshal(answer.Result, result) == nil
		}
	}
}

// Call runs a command of the protocol.
func (c *Tab) Call(method string, params Object) {
	require.True(c.t, c.try(method, params, &struct{}{}), method)
}

// Await returns the first text other than "" that an expression gives.
func (c *Tab) Await(expression string) string {
	c.t.Helper()
	var answer struct{ Result struct{ Value string } }
	for end := time.Now().Add(6 * nstest.Patience); ; time.Sleep(50 * time.Millisecond) {
		if c.try("Runtime.evaluate", Object{"expression": expression}, &answer) && answer.Result.Value != "" {
			return answer.Result.Value
		}
		require.True(c.t, time.Now().Before(end), "never: %s", expression)
	}
}

// Spoken returns what a screen reader has to go by.
func (c *Tab) Spoken() (names []string) {
	var tree struct {
		Nodes []struct{ Role, Name struct{ Value string } }
	}
	require.True(c.t, c.try("Accessibility.getFullAXTree", nil, &tree))
	for _, node := range tree.Nodes {
		names = append(names, node.Role.Value+" "+node.Name.Value)
	}
	return names
}

// Press presses and releases a key: "Tab", "Enter" or a character.
func (c *Tab) Press(key string) {
	event := Object{"type": "keyDown", "key": key, "text": key}
	switch key {
	case "Tab":
		event["text"], event["windowsVirtualKeyCode"] = "", '\t'
	case "Enter":
		event["text"], event["windowsVirtualKeyCode"] = "\r", '\r'
	}
	c.Call("Input.dispatchKeyEvent", event)
	c.Call("Input.dispatchKeyEvent", Object{"type": "keyUp", "key": key})
}

// FitsAndPicture checks that the page needs no scrolling sideways on a phone or a desktop, in light or dark.
func (c *Tab) FitsAndPicture(name string) {
	for _, device := range []struct {
		name          string
		width, height int
	}{{"phone", 320, 568}, {"desktop", 1280, 720}} {
		c.Call("Emulation.setDeviceMetricsOverride", Object{"width": device.width, "height": device.height, "deviceScaleFactor": 1, "mobile": device.name == "phone"})
		for _, scheme := range []string{"dark", "light"} {
			c.Call("Emulation.setEmulatedMedia", Object{"features": []Object{{"name": "prefers-color-scheme", "value": scheme}}})
			require.Equal(c.t, "true", c.Await(`String(document.documentElement.scrollWidth <= `+strconv.Itoa(device.width)+`)`), "%s on a %s", name, device.name)
			if *screenshots != "" {
				c.picture(filepath.Join(*screenshots, name+"-"+device.name+"-"+scheme+".png"), device.width)
			}
		}
	}
}

func (c *Tab) picture(path string, width int) {
	height, _ := strconv.Atoi(c.Await(`String(Math.min(document.documentElement.scrollHeight, 3000))`))
	var picture struct{ Data []byte }
	clip := Object{"x": 0, "y": 0, "width": width, "height": height, "scale": 1}
	require.True(c.t, c.try("Page.captureScreenshot", Object{"clip": clip, "captureBeyondViewport": true}, &picture))
	require.NoError(c.t, os.WriteFile(path, picture.Data, 0o644))
}
