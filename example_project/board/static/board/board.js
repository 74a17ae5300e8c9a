// The board's page: connects, and draws it again whenever the local copy changes.

import { connect } from "django-fieldspace";

import { drawColumns, wireColumns } from "./columns.js";
import { showConnection, stop, wireLogout } from "./connection.js";
import { drawDetails, wireDetails } from "./details.js";
import { messageOf, notify } from "./notices.js";
import { keepPage } from "./offline.js";
import { drawOutbox, wireOutbox } from "./outbox.js";
import { drawProjects } from "./projects.js";
import { Board, COLLECTIONS } from "./state.js";

async function start() {
  const { user = "", username = "" } = document.body.dataset;
  // With the user's id, their own copy opens at once, whatever the network does.
  const db = await connect({ url: "/api", collections: COLLECTIONS, user });
  const board = new Board(db, username);

  wireColumns(board);
  wireDetails(board);
  wireOutbox(board);
  wireLogout(db);
  db.on("status", showConnection);
  db.on("refused", ({ collection }) => notify("Not shown", `You may no longer see ${collection}.`));
  board.subscribe(() => {
    document.body.classList.toggle("read-only", !board.canWrite);
    drawProjects(board);
    drawColumns(board);
    drawDetails(board);
    drawOutbox(board);
  });
}

start().catch((error) => stop(`The board could not be opened. ${messageOf(error)}`));
keepPage().catch((error) => console.info("The page was not stored for offline use.", error));
