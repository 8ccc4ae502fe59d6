// The fields of ../report.rs that the console reads.

type Maybe<T> = T | null;

interface Status {
  log: string; name: Maybe<string>; address: Maybe<string>; service: string; without_log: boolean;
  alive: boolean; problems: string[]; allows_repairs: boolean;
  commits: number; aborts: number; latencies: [number, number][];
  unfinished: number; unfinished_elsewhere: number;
  backlogs: Backlog[]; loops: Loop[]; damage: Damage[]; members: Member[]; repairs: Repair[];
}
interface Backlog { store: string; messages: number; oldest_seconds: number; held: number; held_up: Maybe<string> }
interface Loop {
  kind: string; name: string; source: string; state: string; problem: Maybe<string>; last_error: Maybe<string>;
  lag: Maybe<number>; oldest_seconds: number; retrying: number; failed: number;
  handled: number; repeats: number; failures: number; given_up: number;
}
interface Damage { txn: string; participant: Maybe<string>; detail: string; next_step: string }
interface Member {
  log: string; name: Maybe<string>; state: string; owner: Maybe<string>; address: Maybe<string>;
  lease_seconds: number; unfinished: number;
}
interface Repair { time: number; operator: string; action: string }

interface Txn {
  id: string; state: string; age_seconds: number; class: Maybe<string>; reason: Maybe<string>;
  superior: Maybe<string>; superior_node: Maybe<string>; foreign_id: Maybe<string>;
  waits_for: string; last_error: Maybe<string>; next_step: string;
  participants: Participant[]; branches: { id: string; state: string; node: Maybe<string> }[];
}
interface Participant { name: string; node: Maybe<string>; state: string; last_error: Maybe<string> }

interface Locks {
  waits: { waiter: string; holder: string; place: string }[];
  deadlocks: { time: number; victim: string; cycle: string }[];
}

interface Failed { id: string; service: string; age_seconds: number; attempts: number }
interface Message extends Failed { store: string; reason: string; behind: number; content: Content }
interface Job extends Failed { queue: string; error: string; next_seconds: Maybe<number>; body: string }
interface Content { destination: Maybe<string>; key: Maybe<Bytes>; headers: { name: string; value: Bytes }[]; body: Maybe<Bytes> }
interface Bytes { text: Maybe<string>; hex?: Maybe<string> }

interface Repaired {
  summary: string; risk: string; result: string;
  retried: { finished_count: number; unfinished_count: number };
}
