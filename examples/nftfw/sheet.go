//go:build linux

package main

import (
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/nftward/nftward/examples/internal/cli"
	"github.com/nftward/nftward/firewall/nftfw"
	"github.com/nftward/nftward/internal/diag"
)

// A sheet is lines of "Label:  text". The text is escaped on output.
type sheet struct {
	lines []sheetLine
	width int
}

type sheetLine struct{ label, text string }

// add puts the texts that are not empty under one label.
func (s *sheet) add(label string, texts ...string) {
	label = diag.Escape(label) + ":"
	for _, text := range texts {
		if text != "" {
			s.lines, s.width = append(s.lines, sheetLine{label, text}), max(s.width, len(label))
			label = ""
		}
	}
}

// gap separates what follows from what came before.
func (s *sheet) gap() {
	if len(s.lines) > 0 {
		s.lines = append(s.lines, sheetLine{})
	}
}

func (s *sheet) write(w io.Writer) error {
	var b strings.Builder
	for _, l := range s.lines {
		b.WriteString(strings.TrimRight(fmt.Sprintf("%-*s %s", s.width, l.label, diag.Escape(l.text)), " ") + "\n")
	}
	_, err := io.WriteString(w, b.String())
	return err
}

// when gives a date, and how far off it is.
func (a *app) when(t time.Time) string {
	if d := time.Until(t); d > 0 {
		return fmt.Sprintf("%s (in %s)", a.date(t), cli.Span(d))
	}
	return fmt.Sprintf("%s (%s ago)", a.date(t), cli.Span(time.Since(t)))
}

func (s *sheet) addReport(r nftfw.Report) {
	s.add("Problems", each(r.Problems, diag.Problem.Error)...)
	s.add("Notes", each(r.Notes, diag.Problem.Error)...)
}

func each[T any](items []T, text func(T) string) []string {
	texts := make([]string, len(items))
	for i, item := range items {
		texts[i] = text(item)
	}
	return texts
}
