// Reads server-sent events. `EventSource` would do, but cannot send headers or tell a status.

/**
 * @param {ReadableStream<BufferSource>} body
 * @param {() => void} onBytes Called whenever anything arrives, heartbeats included.
 */
export async function* readEvents(body, onBytes) {
  let name = "";
  let data = "";
  for await (const line of readLines(body, onBytes)) {
    if (line.startsWith("event:")) name = line.slice("event:".length).trim();
    if (line.startsWith("data:")) data += line.slice("data:".length);
    if (line !== "") continue;
    if (data) yield { name, data: JSON.parse(data) };
    name = "";
    data = "";
  }
}

/**
 * @param {ReadableStream<BufferSource>} body
 * @param {() => void} onBytes
 */
async function* readLines(body, onBytes) {
  const reader = body.getReader();
  const decoder = new TextDecoder();
  let unfinished = "";
  for (;;) {
    const { done, value } = await reader.read();
    if (done) return;
    onBytes();
    const lines = decoder.decode(value, { stream: true }).split("\n");
    lines[0] = unfinished + lines[0];
    unfinished = lines.pop() ?? "";
    for (const line of lines) yield line.replace(/\r$/, "");
  }
}
