// Package ipdb counts offences and turns them into bans. Use it when you have
// evidence against addresses, from logs or from your own program.
//
// An [Engine] joins three parts, each of which you can replace:
//
//	Offence ─▶ Policy ─▶ Verdict ─▶ Store ─▶ Enforcer
//
// A [Policy], such as [Threshold], says what an offence is worth. A [Store],
// such as [Memory] or package sqlite, is the truth about counts and bans. An
// [Enforcer], such as package enforce, is a copy of the bans that the engine
// can rebuild at any time.
//
// A program can also ask [Engine.Banned] itself, with no enforcer and no root, ban
// by hand with [Engine.Ban], and follow the bans with [Engine.Events].
//
// Every store makes the same changes, which are written down at [Action].
package ipdb
