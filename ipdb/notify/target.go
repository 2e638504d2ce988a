package notify

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"path/filepath"
	"strings"

	"github.com/nftward/nftward/internal/child"
	"github.com/nftward/nftward/internal/diag"
	"github.com/nftward/nftward/internal/textfile"
	"github.com/nftward/nftward/internal/web"
	"github.com/nftward/nftward/ipdb/admin"
)

// A target is a setting, parsed.
type target struct {
	kinds []admin.EventKind
	shown string

	command []string // nil for a webhook
	url     string
	form    form
}

var kindsByWord = map[string][]admin.EventKind{
	"bans":     {admin.EventBanned, admin.EventMissed},
	"lifts":    {admin.EventLifted},
	"problems": {admin.EventProblem, admin.EventResolved},
}

var errNoTarget = errors.New("give an https:// or http:// URL, or the full path of a program")

func parseTarget(setting string) (t target, _ error) {
	words := textfile.Fields(setting)
	var wanted []string
	for len(words) > 1 && !strings.ContainsAny(words[0], `/\`) {
		wanted, words = append(wanted, strings.FieldsFunc(strings.ToLower(words[0]), func(r rune) bool { return r == ',' })...), words[1:]
	}
	if wanted == nil {
		wanted = []string{"bans", "lifts", "problems"}
	} else {
		t.shown = strings.Join(wanted, ",") + " "
	}
	for _, word := range wanted {
		if kindsByWord[word] == nil {
			return t, fmt.Errorf("%s is not bans, lifts or problems; after those, %w", diag.Quote(word), errNoTarget)
		}
		t.kinds = append(t.kinds, kindsByWord[word]...)
	}
	switch {
	case len(words) > 0 && filepath.IsAbs(words[0]):
		t.command, t.shown = words, t.shown+diag.Escape(words[0])
		return t, nil
	case len(words) == 0:
		return t, errNoTarget
	case len(words) > 1:
		return t, errors.New("there is more after the URL; give one target, and put the kinds of event before it")
	}
	err := t.parseURL(words[0])
	return t, err
}

func (t *target) parseURL(text string) error {
	u, err := url.Parse(text)
	if err != nil || u.Hostname() == "" {
		return errNoTarget
	}
	name, scheme, named := strings.Cut(u.Scheme, "+")
	if !named {
		name, scheme = formOfHost[strings.ToLower(u.Hostname())], u.Scheme
	}
	if scheme != "http" && scheme != "https" {
		return errNoTarget
	}
	if t.form = forms[name]; t.form == nil {
		return fmt.Errorf("%s is no form of message; write slack+, discord+, ntfy+ or json+ before the URL", diag.Quote(name))
	}
	t.shown += u.Scheme + "://" + diag.Escape(u.Host)
	u.Scheme = scheme
	t.url = u.String()
	return nil
}

func (t *target) send(ctx context.Context, m message, client *http.Client) error {
	if t.command != nil {
		input, _ := json.Marshal(m) // an event that came through JSON or from a server cannot fail
		env := []string{"NFTWARD_TITLE=" + m.Title, "NFTWARD_TEXT=" + shorten(m.Text, 64<<10)}
		_, err := child.RunWithInput(ctx, sendTimeout, bytes.NewReader(append(input, '\n')), env, t.command[0], t.command[1:]...)
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, sendTimeout)
	defer cancel()
	header, body := t.form(m)
	return web.Post(ctx, client, t.url, header, body)
}
