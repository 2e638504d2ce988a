package evidence

import (
	"testing"

	"github.com/stretchr/testify/require"
)

func FuzzPorts(f *testing.F) {
	for _, seed := range []string{"", "all", "22,80", "update, 25", "1-65535", "0,70000"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		ports := parsePorts(text)
		require.Equal(t, ports.Set(), parsePorts(ports.String()).Set())
	})
}
