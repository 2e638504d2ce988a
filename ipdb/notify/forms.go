package notify

import (
	"encoding/json"
	"mime"
	"net/http"
	"strings"

	"github.com/nftward/nftward/ipdb/admin"
)

// A form puts a message as one kind of receiver wants it. Each makes sure that a log's text
// cannot mention anyone, or pass for a link or a heading.
type form func(message) (http.Header, []byte)

var (
	forms      = map[string]form{"": asJSON[message], "json": asJSON[message], "slack": forSlack, "discord": forDiscord, "ntfy": forNtfy}
	formOfHost = map[string]string{"hooks.slack.com": "slack", "discord.com": "discord", "discordapp.com": "discord", "ntfy.sh": "ntfy"}
)

func asJSON[T any](value T) (http.Header, []byte) {
	body, _ := json.Marshal(value) // strings, numbers and a server's events cannot fail
	return http.Header{"Content-Type": {"application/json"}}, body
}

// shorten cuts text to a number of bytes, within a line only if it must.
func shorten(text string, limit int) string {
	const mark = "\n…"
	if len(text) <= limit {
		return text
	}
	text = text[:limit-len(mark)]
	if end := strings.LastIndexByte(text, '\n'); end > 0 {
		text = text[:end]
	}
	return strings.ToValidUTF8(text, "") + mark
}

// fenced returns text as a block of code that it cannot end.
func fenced(text string, limit int) string {
	return "```\n" + shorten(strings.ReplaceAll(text, "`", "'"), limit) + "\n```"
}

// forSlack uses only the field that Mattermost and Rocket.Chat take too.
func forSlack(m message) (http.Header, []byte) {
	escape := strings.NewReplacer("&", "&amp;", "<", "&lt;", ">", "&gt;").Replace
	return asJSON(struct {
		Text        string `json:"text"`
		UnfurlLinks bool   `json:"unfurl_links"`
		UnfurlMedia bool   `json:"unfurl_media"`
	}{Text: escape(m.Title) + "\n" + fenced(escape(m.Text), 3500)})
}

// forDiscord stays within its 2,000 characters.
func forDiscord(m message) (http.Header, []byte) {
	type mentions struct {
		Parse []string `json:"parse"`
	}
	const suppressEmbeds = 1 << 2
	return asJSON(struct {
		Content  string   `json:"content"`
		Mentions mentions `json:"allowed_mentions"`
		Flags    int      `json:"flags"`
	}{shorten(m.Title, 180) + "\n" + fenced(m.Text, 1800), mentions{[]string{}}, suppressEmbeds})
}

// forNtfy stays below the 4,096 bytes from which a message becomes an attachment.
func forNtfy(m message) (http.Header, []byte) {
	header := http.Header{"Content-Type": {"text/plain; charset=utf-8"}, "Title": {mime.QEncoding.Encode("utf-8", m.Title)}}
	if m.Counts[admin.EventProblem] > 0 {
		header.Set("Priority", "high")
	}
	return header, []byte(shorten(m.Text, 4000))
}
