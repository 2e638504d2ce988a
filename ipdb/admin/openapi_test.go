package admin

import (
	"cmp"
	"context"
	"encoding/json"
	"maps"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"os"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/internal/reserved"
	"github.com/nftward/nftward/ipdb"
)

// These are the parts of OpenAPI that the description uses.
type (
	description struct {
		Paths      map[string]map[string]operation
		Components struct{ Schemas map[string]*schema }
	}
	operation struct {
		Parameters []struct {
			Name     string
			Required bool
			Schema   schema
		}
		RequestBody *content
		Responses   map[string]content
	}
	content struct {
		Content map[string]struct{ Schema *schema }
	}
	schema struct {
		Ref                         string `json:"$ref"`
		Type, Format                string
		Required, Enum, Examples    []string
		Properties                  map[string]*schema
		Items, AdditionalProperties *schema
	}
)

func readDescription(t *testing.T) (d *description) {
	require.NoError(t, json.Unmarshal(openAPI, &d))
	return d
}

func (d *description) resolve(s *schema) *schema {
	if name, ok := strings.CutPrefix(s.Ref, "#/components/schemas/"); ok {
		return d.Components.Schemas[name]
	}
	return s
}

// checkType holds a schema to the Go type that is encoded for it, field by field.
func (d *description) checkType(t *testing.T, s *schema, typ reflect.Type, at string) {
	s = d.resolve(s)
	require.NotNil(t, s, at)
	switch kind := typ.Kind(); {
	case kind == reflect.Pointer:
		d.checkType(t, s, typ.Elem(), at)
	case typ == reflect.TypeFor[time.Time]():
		require.Equal(t, "string date-time", s.Type+" "+s.Format, at)
	case kind == reflect.String, typ == reflect.TypeFor[netip.Prefix]():
		require.Equal(t, "string", s.Type, at)
	case kind == reflect.Bool:
		require.Equal(t, "boolean", s.Type, at)
	case kind == reflect.Slice:
		require.Equal(t, "array", s.Type, at)
		d.checkType(t, s.Items, typ.Elem(), at+"[]")
	case kind == reflect.Map:
		d.checkType(t, s.AdditionalProperties, typ.Elem(), at+"{}")
	case kind == reflect.Struct:
		var all, always []string
		for f := range typ.Fields() {
			if name, optional, _ := strings.Cut(f.Tag.Get("json"), ","); f.IsExported() {
				if all = append(all, name); optional == "" {
					always = append(always, name)
				}
				require.Contains(t, s.Properties, name, at)
				d.checkType(t, s.Properties[name], f.Type, at+"."+name)
			}
		}
		require.ElementsMatch(t, all, slices.Collect(maps.Keys(s.Properties)), at)
		require.ElementsMatch(t, always, s.Required, at)
	default:
		require.Equal(t, "integer", s.Type, at)
	}
}

// checkValue holds a real answer to its schema, which a null or a missing field would break.
func (d *description) checkValue(t *testing.T, s *schema, value json.RawMessage, at string) {
	require.NotEqual(t, "null", string(value), at)
	switch s = d.resolve(s); {
	case s.Items != nil:
		var items []json.RawMessage
		require.NoError(t, json.Unmarshal(value, &items), at)
		for _, item := range items {
			d.checkValue(t, s.Items, item, at+"[]")
		}
	case s.Properties != nil:
		var fields map[string]json.RawMessage
		require.NoError(t, json.Unmarshal(value, &fields), at)
		require.Subset(t, slices.Collect(maps.Keys(fields)), s.Required, at)
		for name, field := range fields {
			require.Contains(t, s.Properties, name, at)
			d.checkValue(t, s.Properties[name], field, at+"."+name)
		}
	case len(s.Enum)+len(s.Examples) > 0:
		require.Contains(t, slices.Concat(s.Enum, s.Examples), strings.Trim(string(value), `"`), at)
	}
}

func TestTheDescriptionHasTheTypes(t *testing.T) {
	d := readDescription(t)
	for name, typ := range map[string]reflect.Type{
		"Status": reflect.TypeFor[Status](), "BanPage": reflect.TypeFor[BanPage](), "Answer": reflect.TypeFor[Answer](), "History": reflect.TypeFor[History](),
		"BanRequest": reflect.TypeFor[banBody](), "UnbanRequest": reflect.TypeFor[unbanBody](), "Cleared": reflect.TypeFor[clearedBody](), "Error": reflect.TypeFor[errorBody](),
	} {
		d.checkType(t, d.Components.Schemas[name], typ, name)
	}
}

// The handler's source is searched, since a mux does not list its routes.
func TestTheDescriptionHasTheRoutesAndParameters(t *testing.T) {
	source, err := os.ReadFile("handler.go")
	require.NoError(t, err)
	found := func(expr string) (all []string) {
		for _, m := range regexp.MustCompile(expr).FindAllStringSubmatch(string(source), -1) {
			all = append(all, m[1])
		}
		return all
	}
	var routes, names []string
	for path, methods := range readDescription(t).Paths {
		for method, op := range methods {
			routes = append(routes, strings.ToUpper(method)+" "+path)
			for _, p := range op.Parameters {
				names = append(names, p.Name)
			}
		}
	}
	require.ElementsMatch(t, found(`mux\.Handle\w*\("([^"]+)"`), routes)
	require.ElementsMatch(t, found(`(?:p\.(?:prefix|text|number|time)\(|param\(p, )"(\w+)"`), names)
}

func TestAnswersKeepToTheDescription(t *testing.T) {
	d := readDescription(t)
	engine, err := ipdb.New(ipdb.NewMemory(ipdb.MemoryOptions{}), ipdb.Threshold{}, reserved.None{}, ipdb.Options{})
	require.NoError(t, err)
	server := NewServer(t.Context(), ForEngine(engine, EngineOptions{}), Options{})
	call := func(method, target, kind, body string) *httptest.ResponseRecorder {
		ctx, cancel := context.WithTimeout(t.Context(), map[bool]time.Duration{false: time.Minute, true: 100 * time.Millisecond}[strings.Contains(target, "events")])
		defer cancel()
		request, response := httptest.NewRequestWithContext(ctx, method, target, strings.NewReader(body)), httptest.NewRecorder()
		request.Header.Set("Content-Type", kind)
		server.ServeHTTP(response, request)
		return response
	}
	values := map[string]string{"addr": "192.0.2.1", "within": "192.0.2.0/24", "rule": "man", "since": "2000-01-01T00:00:00Z", "after": "1.0.0.0", "integer": "1", "boolean": "true"}
	bodies := map[string]string{"/v1/ban": `{"prefix":"192.0.2.1","seconds":60,"note":"n","by":"b"}`, "/v1/unban": `{"prefix":"192.0.2.2"}`}
	for _, full := range []bool{false, true} {
		for _, path := range slices.Backward(slices.Sorted(maps.Keys(d.Paths))) { // so that the first round bans last
			for method, op := range d.Paths[path] {
				method, query := strings.ToUpper(method), ""
				for _, p := range op.Parameters {
					if full || p.Required {
						query += "&" + p.Name + "=" + cmp.Or(values[p.Schema.Type], values[p.Name])
					}
				}
				response := call(method, path+"?"+query, "application/json", bodies[path])
				require.Equal(t, http.StatusOK, response.Code, "%s?%s: %s", path, query, response.Body)
				want := op.Responses["200"].Content[response.Header().Get("Content-Type")].Schema
				require.NotNil(t, want, path)
				require.True(t, !full || response.Body.Len() > 0, path)
				for line := range strings.Lines(response.Body.String()) {
					d.checkValue(t, want, json.RawMessage(strings.TrimSpace(line)), path)
				}
			}
		}
		if !full {
			<-server.inbox.wakeup
			server.record()
			engine.SetHealth("disk", os.ErrPermission)
		}
	}

	for _, bad := range [][4]string{
		{"GET", "/v1/bans?prefix=192.0.2.1"}, {"GET", "/v1/bans?limit=10001"}, {"GET", "/v1/bans?within=192.0.2.1/2"}, {"GET", "/v1/bans?within=%zz"},
		{"GET", "/v1/why"}, {"GET", "/v1/why?addr=192.0.2.1&port=65536"}, {"GET", "/v1/history?since=yesterday"}, {"GET", "/v1/events?after=-1"},
		{"POST", "/v1/unban", "text/plain", bodies["/v1/unban"]}, {"POST", "/v1/unban", "application/json", `{}`},
		{"POST", "/v1/ban", "application/json", `{"prefix":"192.0.2.1"}`}, {"POST", "/v1/ban", "application/json", `{"prefix":"192.0.2.1","seconds":1,"port":22}`},
		{"POST", "/v1/ban", "application/json", `{"prefix":"192.0.2.1","seconds":9223372037}`},
		{"POST", "/v1/ban", "application/json", `{"prefix":"192.0.2.1","forever":true,"note":"` + strings.Repeat("n", 513) + `"}`},
	} {
		response := call(bad[0], bad[1], bad[2], bad[3])
		require.Equal(t, http.StatusBadRequest, response.Code, bad)
		d.checkValue(t, d.Components.Schemas["Error"], response.Body.Bytes(), bad[1])
	}
}
