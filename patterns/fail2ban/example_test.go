package fail2ban_test

import (
	"context"
	"fmt"
	"log"

	"github.com/nftward/nftward/patterns/fail2ban"
)

func Example() {
	// Or: fail2ban.Load("/etc/fail2ban", "sshd[mode=aggressive]").
	filter := &fail2ban.Filter{Fail: []fail2ban.Expr{{Text: `^ login failed for <F-USER>\S+</F-USER> from <ADDR>$`}}}
	detector, err := fail2ban.NewDetector(filter, fail2ban.Options{})
	if err != nil {
		log.Fatal(err)
	}
	lines := []byte("2026-01-05 10:00:00 login failed for root from 192.0.2.7\n")
	for f := range detector.Scan(context.Background(), lines) {
		fmt.Println(f.ID(), f.Fields()["user"], f.Time().Format("15:04"))
	}
	// Output: 192.0.2.7 root 10:00
}
