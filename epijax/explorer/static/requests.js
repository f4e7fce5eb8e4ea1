// Asks the server. Closing a request ends its work there.

const GONE =
  "The explorer has stopped, or has been started anew. Run epijax explore, and open the address that it prints.";

export const addressOf = (name) => new URL(`../${name}`, import.meta.url);

// Gives {answer} or {error}.
export async function ask(name, fields, signal) {
  try {
    const request = fields ? { method: "POST", body: JSON.stringify(fields) } : {};
    const response = await fetch(addressOf(name), { ...request, signal });
    if (response.status === 403) return { error: GONE };
    if (!response.ok) return await response.json();
    return { answer: await (name === "export" ? response.blob() : response.json()) };
  } catch {
    return { error: GONE };
  }
}

export function unpacked(text, Type) {
  const letters = atob(text),
    bytes = new Uint8Array(letters.length);
  for (let index = 0; index < bytes.length; index++) bytes[index] = letters.charCodeAt(index);
  return new Type(bytes.buffer);
}
