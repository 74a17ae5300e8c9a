// The board's page: connects, and draws it again whenever the local copy changes.

import { drawColumns, wireColumns } from "./columns.js";
import { showConnection, stop } from "./connection.js";
import { openCopy } from "./copy.js";
import { drawDetails, wireDetails } from "./details.js";
import { loggedInUser } from "./login.js";
import { wireLogout } from "./logout.js";
import { drawNotices, messageOf, notify, wireNotices } from "./notices.js";
import { forgetPage, keepPage } from "./offline.js";
import { drawOutbox, wireOutbox } from "./outbox.js";
import { drawProjects } from "./projects.js";
import { Board } from "./state.js";

async function start() {
  const { user, username = "" } = document.body.dataset;
  if (user !== loggedInUser()) {
    // This is the stored page of a user who has since left.
    if (await forgetPage()) return location.reload();
    return stop("You have logged out.");
  }
  keepPage().catch((error) => console.info("The page was not stored for offline use.", error));
  const db = await openCopy();
  const board = new Board(db, username);

  wireColumns(board);
  wireDetails(board);
  wireOutbox(board);
  wireNotices();
  wireLogout(alert, db);
  db.on("status", showConnection);
  db.on("refused", ({ collection, error }) => {
    notify(`Not shown: ${collection}`, error.message);
  });
  board.subscribe(() => {
    board.followComments();
    document.body.classList.toggle("read-only", !board.canWrite);
    drawProjects(board);
    drawColumns(board);
    drawDetails(board);
    drawOutbox(board);
    drawNotices(board);
  });
}

start().catch((error) => stop(`The board could not be opened. ${messageOf(error)}`));
