// Questions for the process that reads the logs.

export const pause = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

// A name with a mark that turns the direction of writing would have the figures after it read backwards.
// A command is kept whole, since it is there to be copied.
const TURNS = /[\u202a-\u202e\u2066-\u2069]/g;
const COMMANDS = ["command", "release"];
export const parsed = async (reply) =>
  JSON.parse(await reply.text(), (key, value) =>
    typeof value === "string" && !COMMANDS.includes(key) ? value.replace(TURNS, "\ufffd") : value,
  );

// The server never keeps a request waiting; 202 means "ask again".
export async function ask(question) {
  const address = `ask?${encodeURIComponent(JSON.stringify({ ...question, once: Math.random() }))}`;
  for (;;) {
    const reply = await fetch(address).catch(() => null);
    if (reply?.status === 200) return parsed(reply);
    if (reply?.status !== 202) await pause(1000);
  }
}

// One job at a time. Calls that come meanwhile become one more, so that a slow answer never builds a queue.
export function coalesced(job) {
  let going = false;
  let again = false;
  return async () => {
    again = true;
    if (going) return;
    going = true;
    try {
      while (again) {
        again = false;
        await job();
      }
    } finally {
      going = false;
    }
  };
}
