package ini

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/nftward/nftward/internal/diag"
)

// An Entry is one key and its value. The errors of its methods are of type
// [diag.Problem].
type Entry struct {
	File         string
	Line         int
	Section, Key string // as written
	Value        string // references are not expanded
	Bare         bool   // the key stands alone, with no "=" or ":"
}

// Is reports whether e has this section and key, in any letter case.
func (e Entry) Is(section, key string) bool {
	return strings.EqualFold(e.Key, key) && strings.EqualFold(e.Section, section)
}

// Problem returns a problem at e's line.
func (e Entry) Problem(cause, remedy string) diag.Problem {
	return diag.Problem{File: e.File, Line: e.Line, Cause: cause, Remedy: remedy}
}

// Invalid returns the problem that e's value is not what the key takes.
func (e Entry) Invalid(want string) diag.Problem {
	return e.Problem(fmt.Sprintf("%s cannot be %s", e.Key, diag.Quote(e.Value)), "write "+want)
}

// Unknown returns the problem that e's key is none of the known ones.
func (e Entry) Unknown(known []string) diag.Problem {
	remedy := "remove it"
	if near := diag.Closest(e.Key, known); near != "" {
		remedy = "did you mean " + near + "?"
	}
	return e.Problem(fmt.Sprintf("unknown key %s in [%s]", diag.Quote(e.Key), e.Section), remedy)
}

// Text returns the value without the quotes that people put around it.
func (e Entry) Text() string {
	v := e.Value
	if n := len(v); n >= 2 && (v[0] == '"' || v[0] == '\'') && strings.IndexByte(v[1:], v[0]) == n-2 {
		return v[1 : n-1]
	}
	return v
}

// Bool reads Python's spellings of true and false, in any case.
func (e Entry) Bool() (bool, error) {
	switch strings.ToLower(e.Text()) {
	case "true", "yes", "on", "1":
		return true, nil
	case "false", "no", "off", "0":
		return false, nil
	}
	return false, e.Invalid("True or False")
}

// Int reads a whole number from least to most.
func (e Entry) Int(least, most int) (int, error) {
	n, err := strconv.Atoi(e.Text())
	if err != nil || n < least || n > most {
		return 0, e.Invalid(fmt.Sprintf("a whole number from %d to %d", least, most))
	}
	return n, nil
}
