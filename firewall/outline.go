package firewall

import (
	"bytes"
	"cmp"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// An outline is the chains that some nft text leaves in the kernel, read just far
// enough to follow a packet. Checking the text is left to nft.
type outline struct {
	chains []*textChain // in order of first mention
	byName map[[3]string]*textChain
	// unread are the lines that include users' files.
	unread    []Origin
	variables map[string]string
}

// A textChain is a chain with its rules as words.
type textChain struct {
	family, table, name string
	foreign             bool // another program's

	// These are a base chain's. The origin is that of the policy.
	hook     string
	priority int
	policy   Action
	origin   Origin

	rules []textRule
}

type textRule struct {
	// A set in braces is one word. There are none for the place of a chain's steps.
	words  []string
	origin Origin
}

func (t Template) outline() *outline {
	o := &outline{byName: map[[3]string]*textChain{}, variables: map[string]string{}}
	o.read(t.File(), t.Table(), false)
	return o
}

func (o *outline) find(family, table, name string) *textChain {
	return o.byName[[3]string{family, table, name}]
}

func (o *outline) declare(family, table, name string) *textChain {
	c := o.find(family, table, name)
	if c == nil {
		c = &textChain{family: family, table: table, name: name}
		o.chains, o.byName[[3]string{family, table, name}] = append(o.chains, c), c
	}
	return c
}

// mainTable returns the IPv4 table that declares the chain incoming, or "".
func (o *outline) mainTable() string {
	for _, c := range o.chains {
		if c.family == IPv4.String() && c.name == Incoming.String() && c.origin != (Origin{}) && isIdentifier(c.table) {
			return c.table
		}
	}
	return ""
}

// A place is the table and the chain that a statement is in or names.
type place struct{ family, table, chain string }

// token matches a comment, a string, a joined line, punctuation or a word.
var token = regexp.MustCompile(`#.*|"[^"]*"|\\\n|[{};\n]|[^\s{};"#\\]+`)

// read adds a file's chains. The sections' files fill those in table.
func (o *outline) read(f File, table string, foreign bool) {
	blocks := []place{{}}
	var words []string
	var set strings.Builder // the word in braces that is being read
	braces, number, first := 0, 0, 0
	for line := range bytes.Lines(f.Text) {
		number++
		for _, tok := range token.FindAllString(string(line), -1) {
			switch {
			case tok[0] == '#' || tok[0] == '\\':
			case braces > 0 || tok == "{" && !opensBlock(words):
				set.WriteString(tok + " ")
				if braces += strings.Count(tok[:1], "{") - strings.Count(tok[:1], "}"); braces == 0 {
					words = append(words, set.String())
					set.Reset()
				}
			case !strings.ContainsAny(tok[:1], "{};\n"):
				if len(words) == 0 {
					first = number
				}
				words = appendWord(words, tok)
			default:
				at := o.statement(blocks[len(blocks)-1], words, f.Origin(first), table, foreign)
				if words = nil; tok == "{" {
					blocks = append(blocks, at)
				} else if tok == "}" && len(blocks) > 1 {
					blocks = blocks[:len(blocks)-1]
				}
			}
		}
	}
}

// appendWord keeps a comma list in one word.
func appendWord(words []string, word string) []string {
	if last := len(words) - 1; last >= 0 && (strings.HasSuffix(words[last], ",") || word[0] == ',') {
		words[last] += word
		return words
	}
	return append(words, word)
}

// command splits a statement into its verb, which may be left out, its object and the rest.
func command(words []string) (verb, object string, rest []string) {
	if len(words) > 0 && slices.Contains([]string{"add", "create", "insert", "flush", "delete", "destroy"}, words[0]) {
		verb, words = words[0], words[1:]
	}
	if len(words) == 0 {
		return verb, "", nil
	}
	return verb, words[0], words[1:]
}

func opensBlock(words []string) bool {
	_, object, _ := command(words)
	return object == "table" || object == "chain"
}

var variable = regexp.MustCompile(`\$\w+`)

// maxVariable bounds variables that are made of others. A longer one counts as unknown.
const maxVariable = 4096

// statement takes in one statement, and returns the place that it names.
func (o *outline) statement(at place, words []string, origin Origin, table string, foreign bool) place {
	for i, word := range words {
		if strings.Contains(word, "$") {
			words[i] = variable.ReplaceAllStringFunc(word, func(name string) string { return cmp.Or(o.variables[name], name) })
		}
	}
	verb, object, rest := command(words)
	switch {
	case len(words) == 0:
	case (object == "define" || object == "redefine") && len(rest) > 2:
		if value := strings.Join(rest[2:], " "); len(value) <= maxVariable {
			o.variables["$"+rest[0]] = value
		} else {
			delete(o.variables, "$"+rest[0])
		}
	case object == "include" && len(rest) > 0:
		o.include(strings.TrimPrefix(strings.Trim(rest[0], `"`), "./"), origin, table)
	case at.chain != "":
		o.declare(at.family, at.table, at.chain).add(textRule{words, origin}, false)
	case object == "table" || object == "chain" || object == "rule":
		if at, rest = at.named(object, rest); at.chain == "" {
			break
		}
		c := o.declare(at.family, at.table, at.chain)
		c.foreign, c.origin = foreign, cmp.Or(c.origin, origin)
		if object == "rule" {
			c.add(textRule{rest, origin}, verb == "insert")
		} else if verb == "flush" {
			c.rules = nil
		}
	}
	return at
}

// named reads the names after "table", "chain" or "rule", and returns the other words.
func (at place) named(object string, words []string) (place, []string) {
	take := func() (word string) {
		if len(words) > 0 {
			word, words = strings.Trim(words[0], `"`), words[1:]
		}
		return word
	}
	if at.table == "" {
		if at.family = "ip"; len(words) > 1 && slices.Contains([]string{"ip", "ip6", "inet", "arp", "bridge", "netdev"}, words[0]) {
			at.family = take()
		}
		at.table = take()
	}
	if object != "table" {
		at.chain = take()
	}
	return at, words
}

func (o *outline) include(name string, origin Origin, table string) {
	if !isSectionFile(name) {
		o.unread = append(o.unread, origin)
	}
	for _, s := range Sections() {
		for _, f := range families() {
			if name == s.String()+".nft" {
				o.declare(f.String(), table, s.String()).rules = []textRule{{}}
			}
		}
	}
}

// add takes a rule, a hook or a policy.
func (c *textChain) add(r textRule, first bool) {
	switch {
	case len(r.words) == 0:
	case r.words[0] == "type":
		c.hook, c.policy, c.origin = after(r.words, "hook"), cmp.Or(c.policy, Accept), r.origin
		if i := slices.Index(r.words, "priority"); i >= 0 {
			c.priority = priority(strings.Join(r.words[i+1:], ""))
		}
	case r.words[0] == "policy":
		if after(r.words, "policy") == "drop" {
			c.policy, c.origin = Drop, r.origin
		}
	case first:
		c.rules = slices.Insert(c.rules, 0, r.withoutMap()...)
	default:
		c.rules = append(c.rules, r.withoutMap()...)
	}
}

var mapElement = regexp.MustCompile(`^\s*(\S+?) ?: (accept|drop|return|continue|(?:jump|goto) \S+)\s*$`)

// withoutMap returns a rule for each element of a plain verdict map, or else the rule itself.
func (r textRule) withoutMap() (rules []textRule) {
	at := slices.Index(r.words, "vmap")
	if at < 0 || at+1 == len(r.words) {
		return []textRule{r}
	}
	for element := range strings.SplitSeq(strings.Trim(r.words[at+1], "{}, \n"), ",") {
		m := mapElement.FindStringSubmatch(element)
		if m == nil {
			return []textRule{r}
		}
		rules = append(rules, textRule{slices.Concat(r.words[:at], m[1:2], strings.Fields(m[2])), r.origin})
	}
	return rules
}

// priority reads one such as "-150" or "filter+1".
func priority(text string) int {
	offset := strings.TrimLeft(text, "abcdefghijklmnopqrstuvwxyz")
	n, _ := strconv.Atoi(offset) // there may be none
	return n + map[string]int{"raw": -300, "mangle": -150, "dstnat": -100, "security": 50, "srcnat": 100}[strings.TrimSuffix(text, offset)]
}

// after returns the word that follows a keyword, or "".
func after(words []string, keyword string) string {
	if i := slices.Index(words, keyword); i >= 0 && i+1 < len(words) {
		return words[i+1]
	}
	return ""
}
