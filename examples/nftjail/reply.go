package main

import (
	"encoding/json"
	"strconv"
	"strings"
)

// A reply is the answer to a client's command, in fail2ban's words and as JSON.
type reply struct {
	text         string
	value        json.RawMessage
	withProblems bool // the client also hears what is wrong with the service
	stops        bool // the service
}

func newReply[T any](text string, value T) reply {
	data, _ := json.Marshal(value) // the values are plain
	return reply{text: text, value: data}
}

func plain(text string) reply { return newReply(text, text) }

func count(n int) reply { return newReply(strconv.Itoa(n), n) }

// branches returns items as a tree's, one a line. An item may have several lines.
func branches(items ...string) string {
	var lines []string
	for i, item := range items {
		first, rest := "|- ", "\n|  "
		if i == len(items)-1 {
			first, rest = "`- ", "\n   "
		}
		lines = append(lines, first+strings.ReplaceAll(item, "\n", rest))
	}
	return strings.Join(lines, "\n")
}

// listed returns items under a heading, or else the text for none.
func listed(heading, none string, items []string) reply {
	if len(items) == 0 {
		return newReply(none, []string{})
	}
	return newReply(heading+"\n"+branches(items...), items)
}

// pythonString and pythonList write what scripts read with Python's literal_eval.
func pythonString(text string) string {
	quoted := strconv.Quote(text)
	return "'" + strings.NewReplacer(`\"`, `"`, `\\`, `\\`, "'", `\'`).Replace(quoted[1:len(quoted)-1]) + "'"
}

func pythonList[T any](items []T, write func(T) string) string {
	texts := make([]string, len(items))
	for i, item := range items {
		texts[i] = write(item)
	}
	return "[" + strings.Join(texts, ", ") + "]"
}

func pythonStrings(items []string) string { return pythonList(items, pythonString) }

func pythonBool(on bool) reply {
	if on {
		return newReply("True", on)
	}
	return newReply("False", on)
}
