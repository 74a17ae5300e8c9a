// Keeps many clients connected, and prints each time that all of them are live, or none is.

import { connect } from "../../django_fieldspace/static/django_fieldspace/client/index.js";

const [url, count] = process.argv.slice(2);
const collections = ["teams", "labels", "projects", "tasks", "comments"];
const clients = [];
let polls = 0;

function counting(address, init) {
  if (new URL(address).pathname.endsWith("/sync")) polls += 1;
  return fetch(address, init);
}

for (let user = 1; user <= count; user += 1) {
  const headers = { Authorization: `Bearer ${user}` };
  clients.push(await connect({ url, collections, headers, fetch: counting }));
}

let isWaitingForAll = true;
setInterval(() => {
  const live = clients.filter((db) => db.status.connection === "live").length;
  if (live !== (isWaitingForAll ? clients.length : 0)) return;
  console.log(JSON.stringify({ live, polls }));
  isWaitingForAll = !isWaitingForAll;
  polls = 0;
}, 50);
