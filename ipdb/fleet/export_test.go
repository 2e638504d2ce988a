package fleet

import "github.com/nftward/nftward/internal/redisscript"

// UseScript gives the node a script of the first release, which had three keys.
func (n *Node) UseScript(source string) {
	prefix := "nftward:fleet:{" + n.opts.Fleet + "}:"
	n.hub.script = redisscript.New(n.hub.client, source, wireFormat, prefix+"state", prefix+"expiry", prefix+"stream")
}
